"""The EOFs, curves and scores that a result reports, in the input's units."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xdineof.conventions import flag_values
from xdineof.cubes.fields import Apply, Field, LowRank, Static
from xdineof.cubes.geometry import Geometry
from xdineof.cubes.outcome import Diagnostics, FittedEofs
from xdineof.cubes.reads import with_reads
from xdineof.cubes.record import Record
from xdineof.cubes.regions import areas
from xdineof.execution.job import Array, Job
from xdineof.output import cf
from xdineof.output.variables import ACTUAL_MISS, PREDICTED_MISS
from xdineof.reading import TimeAxis
from xdineof.reading.xarray_internals import plain_variable
from xdineof.stages import residuals, trust
from xdineof_tasks.eof.lanczos import descending_eigh

COVERAGE = "coverage_at_fill"
TABLE = ("mode", "n_modes", "singular_value", "explained_variance", "amplitude", "cv_rmse")
"""The small arrays that all variables of a result share."""


@dataclass(frozen=True, eq=False)
class Summary:
    table: dict[str, xr.Variable]
    """Everything that is not a map."""
    days: np.ndarray
    """The times of the amplitudes."""
    eofs: dict[str, Field]
    """For each variable, its part of the orthonormal EOFs, as (mode, row, column)."""
    attrs: dict[str, Any]
    """The validation scores and the choices made, as JSON data."""

    @property
    def modes(self) -> int:
        return self.table["mode"].size


def _gram(patterns: Array, flags: Array, modes: int, *area: slice) -> tuple[np.ndarray]:
    design = (patterns[:modes, *area] * (flags[:, *area] != flag_values.LAND)).reshape(modes, -1)
    return ((design @ design.T).astype(float),)


def _on_sea(values: np.ndarray, flags: np.ndarray) -> np.ndarray:
    return np.where(flags == flag_values.LAND, np.float32(np.nan), values)


def _left_over(job: Job, eofs: FittedEofs) -> float:
    """The sum of squares that the modes would leave of a complete matrix (2006, eq. 13 to 15)."""
    total = 0.0
    for (_, member), patterns in zip(eofs.matrix.primaries(), eofs.patterns, strict=True):
        modes = LowRank(patterns, eofs.amplitudes[member.columns])
        cells = len(eofs.matrix.days) * np.count_nonzero(member.record.domain)
        total += cells * residuals.mean_square(job, member.record, modes)[0]
    return total


def _correlation_lengths(records: Sequence[Record], choices: dict[str, Any]) -> dict[str, Any]:
    """The lengths that the inflations stand for: r = L^2 / (dx dy) (2006, eq. 40)."""
    found = {}
    for record in records:
        grid = record.grid
        if len(grid.dims) == 2:  # Stations have no cells whose size would give a length.
            pixel, has_km = Geometry(grid).pixel, grid.y_km is not None or grid.latitude is not None
            found[record.name] = {"units": "km" if has_km else "pixels"} | {
                purpose: pixel * choices[f"inflation_{purpose}"] ** 0.5
                for purpose in ("for_analysis", "for_errors")
                if f"inflation_{purpose}" in choices
            }
    return {"error_correlation_length": found} if found else {}


class _Orthonormal(NamedTuple):
    """The singular value decomposition of some patterns times their amplitudes."""

    days: np.ndarray
    series: np.ndarray
    singular_values: np.ndarray
    shares: np.ndarray
    """Each mode's share of the variance."""
    curve: np.ndarray
    maps: dict[str, Field]


def _orthonormal(job: Job, eofs: FittedEofs, flags: Mapping[str, Array]) -> _Orthonormal:
    modes, records = eofs.amplitudes.shape[1], eofs.matrix.records
    gram = np.zeros((modes, modes))
    for record, patterns in zip(records, eofs.patterns, strict=True):
        places = areas(record.layout.shape, record.layout.block)
        maps = Static(patterns), Static(flags[record.name])
        product = partial(_gram, patterns, flags[record.name], modes)
        gram += next(job.totals(with_reads(product, record.layout, *maps), [places]))[0]
    power, turn = descending_eigh(gram)
    root = np.sqrt(np.maximum(power, 1e-12 * power[0] + 1e-30))
    series, singular, rotation = np.linalg.svd(eofs.amplitudes @ turn * root, full_matrices=False)
    signs = np.sign(series[abs(series).argmax(axis=0), np.arange(len(singular))])
    mixing = signs[:, None] * rotation @ (turn / root).T
    # Several variables have no common unit, so their figures stay normalised.
    unit = records[0].scaling.scale if len(records) == 1 else 1.0
    squares = np.sum(singular**2) + _left_over(job, eofs)
    return _Orthonormal(
        days=eofs.matrix.days,
        series=series * signs,
        singular_values=singular * unit,
        shares=singular**2 / (squares or 1.0),
        curve=np.multiply(eofs.curve, unit),
        maps={
            record.name: Apply(_on_sea, LowRank(patterns, mixing), Static(flags[record.name]))
            for record, patterns in zip(records, eofs.patterns, strict=True)
        },
    )


def _no_eofs(days: np.ndarray) -> _Orthonormal:
    """Stand in for the EOFs of a result that has none, with one mode that explains nothing."""
    zero = np.zeros(1)
    return _Orthonormal(days, np.eye(len(days), 1), zero, zero, zero, maps={})


def coverage_of(records: Sequence[Record]) -> dict[str, Any]:
    """Return the root attribute that tells how well each variable was observed."""
    return {COVERAGE: {record.name: trust.gaps_of(record) for record in records}}


def summarise(
    job: Job, records: Sequence[Record], flags: Mapping[str, Array], diagnostics: Diagnostics
) -> Summary:
    """Put what a fit reports into the input's units. `flags` has each variable's `gap_flags`."""
    eofs = diagnostics.eofs
    modes = _orthonormal(job, eofs, flags) if eofs else _no_eofs(records[0].days)
    columns = {
        "mode": ("mode", np.arange(1, len(modes.shares) + 1), "rank of the EOF"),
        "n_modes": ("n_modes", np.arange(1, len(modes.curve) + 1), "number of EOFs"),
        "singular_value": ("mode", modes.singular_values, "singular value"),
        "explained_variance": ("mode", modes.shares, "share of the variance"),
        "amplitude": (("fit_time", "mode"), modes.series, "temporal EOF, of unit norm"),
        "cv_rmse": ("n_modes", modes.curve, "RMSE at the validation points"),
    }
    table = {
        name: plain_variable(dims, values, {"long_name": about})
        for name, (dims, values, about) in columns.items()
    }
    time = TimeAxis.from_days("fit_time", modes.days, records[0].time.calendar)
    table["fit_time"] = cf.time_coordinate(time, "fit_time")
    scored = [record for record in records if record.name in diagnostics.scores]
    scores: dict[str, dict[str, Any]] = {}
    for record in scored:
        name, scale, score = record.name, record.scaling.scale, diagnostics.scores[record.name]
        scores[name] = {"points": score.points, "rmse": score.rmse * scale, "z": score.z}
        scores[name] |= {
            "units": "log10" if record.scaling.log else str(record.series.attrs.get("units", "")),
            "baseline_rmse": trust.baseline_rmse(job, record) if score.points else np.nan,
        }
        kinds = {"predicted": PREDICTED_MISS, "actual": ACTUAL_MISS}
        for (kind, variable), values in zip(kinds.items(), score.bins * scale, strict=True):
            about = {"long_name": f"{kind} RMS miss at validation points, binned by prediction"}
            table[variable.name(name)] = plain_variable(f"{name}_bin", values, about)
    choices = diagnostics.choices | _correlation_lengths(
        scored if eofs else [], diagnostics.choices
    )
    return Summary(
        table,
        modes.days,
        modes.maps,
        {"validation": scores, "choices": choices} | coverage_of(records),
    )
