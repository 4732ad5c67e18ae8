"""The EOFs, curves and scores that a result reports, in the input's units."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xdineof.cubes.fields import Apply, Field, LowRank, Static
from xdineof.cubes.geometry import Geometry
from xdineof.cubes.matrix import Matrix
from xdineof.cubes.outcome import Diagnostics
from xdineof.cubes.reads import with_reads
from xdineof.cubes.record import Record
from xdineof.cubes.regions import areas
from xdineof.execution.job import Array, Job
from xdineof.output import cf
from xdineof.reading import TimeAxis
from xdineof.reading.xarray_internals import plain_variable
from xdineof.stages import residuals
from xdineof_tasks.eof.lanczos import descending_eigh


@dataclass(frozen=True, eq=False)
class Summary:
    table: dict[str, xr.Variable]
    """Everything that is not a map."""
    eofs: dict[str, Field]
    """For each variable, its part of the orthonormal EOFs, as (mode, row, column)."""
    attrs: dict[str, Any]
    """The validation scores and the choices made, as JSON data."""

    @property
    def modes(self) -> int:
        return self.table["mode"].size


def _gram(patterns: Array, flags: Array, modes: int, *area: slice) -> tuple[np.ndarray]:
    design = (patterns[:modes, *area] * (flags[:, *area] != cf.LAND)).reshape(modes, -1)
    return ((design @ design.T).astype(float),)


def _on_sea(values: np.ndarray, flags: np.ndarray) -> np.ndarray:
    return np.where(flags == cf.LAND, np.float32(np.nan), values)


def _left_over(job: Job, records: Sequence[Record], found: Diagnostics) -> float:
    """The sum of squares that the modes would leave of a complete matrix (2006, eq. 13 to 15)."""
    total, members = 0.0, Matrix.of(records).primaries() if records else []
    for (_, member), patterns in zip(members, found.patterns, strict=True):
        modes = LowRank(patterns, found.amplitudes[member.columns])
        cells = len(found.days) * np.count_nonzero(member.record.domain)
        total += cells * residuals.mean_square(job, member.record, modes)[0]
    return total


def _correlation_lengths(records: Sequence[Record], choices: dict[str, Any]) -> dict[str, Any]:
    """The lengths that the inflations stand for: r = L^2 / (dx dy) (2006, eq. 40)."""
    found = {}
    for record in records:
        grid = record.series.grid
        if len(grid.dims) == 2:  # Stations have no cells whose size would give a length.
            pixel, has_km = Geometry(grid).pixel, grid.y_km is not None or grid.latitude is not None
            found[record.name] = {"units": "km" if has_km else "pixels"} | {
                purpose: pixel * choices[f"inflation_{purpose}"] ** 0.5
                for purpose in ("for_analysis", "for_errors")
                if f"inflation_{purpose}" in choices
            }
    return {"error_correlation_length": found} if found else {}


def summarise(
    job: Job,
    records: Sequence[Record],
    flags: Sequence[Array],
    found: Diagnostics,
    calendar: str | None,
) -> Summary:
    """Turn the patterns and amplitudes into the singular value decomposition of their product."""
    modes = found.amplitudes.shape[1]
    gram = np.zeros((modes, modes))
    for record, patterns, own in zip(records, found.patterns, flags, strict=True):
        places = areas(record.layout.shape, record.layout.block)
        maps = Static(patterns), Static(own)
        product = with_reads(partial(_gram, patterns, own, modes), record.layout, *maps)
        gram += next(job.totals(product, [places]))[0]
    power, turn = descending_eigh(gram)
    root = np.sqrt(np.maximum(power, 1e-12 * power[0] + 1e-30))
    series, singular, rotation = np.linalg.svd(found.amplitudes @ turn * root, full_matrices=False)
    signs = np.sign(series[abs(series).argmax(axis=0), np.arange(len(singular))])
    mixing = signs[:, None] * rotation @ (turn / root).T
    # Several variables have no common unit, so their figures stay normalised.
    unit = records[0].scaling.scale if len(records) == 1 else 1.0

    squares = np.sum(singular**2) + _left_over(job, records, found)

    time = TimeAxis.from_days("fit_time", found.days, calendar)
    columns = {
        "mode": ("mode", np.arange(1, len(singular) + 1), "rank of the EOF"),
        "n_modes": ("n_modes", np.arange(1, len(found.curve) + 1), "number of EOFs"),
        "singular_value": ("mode", singular * unit, "singular value"),
        "explained_variance": ("mode", singular**2 / (squares or 1.0), "share of the variance"),
        "amplitude": (("fit_time", "mode"), series * signs, "temporal EOF, of unit norm"),
        "cv_rmse": ("n_modes", np.multiply(found.curve, unit), "RMSE at the validation points"),
    }
    table = {
        name: plain_variable(dims, values, {"long_name": about})
        for name, (dims, values, about) in columns.items()
    }
    table["fit_time"] = cf.time_coordinate(time, "fit_time")
    scores = {}
    eofs: dict[str, Field] = {}
    for record, patterns, own, score in zip(
        records, found.patterns, flags, found.scores, strict=True
    ):
        name, scale = record.name, record.scaling.scale
        eofs[name] = Apply(_on_sea, LowRank(patterns, mixing), Static(own))
        scores[name] = {"points": score.points, "rmse": score.rmse * scale, "z": score.z}
        for kind, values in zip(("predicted", "actual"), score.bins * scale, strict=True):
            about = {"long_name": f"{kind} RMS miss at validation points, binned by prediction"}
            table[f"{name}_{kind}_miss"] = plain_variable(f"{name}_bin", values, about)
    choices = found.choices | _correlation_lengths(records, found.choices)
    return Summary(table, eofs, {"validation": scores, "choices": choices})
