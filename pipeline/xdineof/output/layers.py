"""The (time, row, column) variables of a result, rendered one block at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from xdineof.conventions import flag_values
from xdineof.cubes.fields import Apply, Field, Static
from xdineof.cubes.outcome import Analysis
from xdineof.cubes.record import Record, Scaling
from xdineof.cubes.regions import Region
from xdineof.cubes.time_axis import OutputAxis
from xdineof.execution.job import Array, Job
from xdineof.output import limits, variables
from xdineof.output.frame import Orientation
from xdineof.output.variables import Description
from xdineof.settings import duration_in_days
from xdineof.stages import long_gaps
from xdineof.storage.fetching import Fetch

EXTRAS = ("as_read", "errors_as_read", "points", "errors", "rejected", "masked")


@dataclass(frozen=True)
class Layer:
    path: str
    dtype: np.dtype
    attrs: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Renderer:
    """All that a task needs to produce one block of every layer of one variable."""

    name: str
    analysis: Analysis
    scaling: Scaling
    orientation: Orientation
    gap_flags: Field
    """The flag that each pixel has where it is not observed."""
    sparse_images: np.ndarray
    forecasts: np.ndarray
    extras: dict[str, Field]
    """Those of the record's `EXTRAS` that it has, and its `long_gaps` if they stay empty."""
    bounds: tuple[float, float]
    max_error: float | None
    keep_observed: bool
    write_scales: bool

    @classmethod
    def of(cls, job: Job, record: Record, analysis: Analysis, gap_flags: Any) -> "Renderer":
        # Weights show in a result only as the errors of observations that are put back.
        names = [name for name in EXTRAS if name != "errors" or job.settings.keep_observed]
        extras = {name: field for name in names if (field := getattr(record, name))}
        options = record.options
        if options.max_gap:
            extras["long_gaps"] = long_gaps.further_than(
                job, record, duration_in_days(options.max_gap)
            )
        return cls(
            record.name,
            analysis,
            record.scaling,
            Orientation.of(record.series),
            Static(gap_flags),
            ~record.usable_images(job.settings.min_coverage),
            OutputAxis.of(record.time).forecast,
            extras,
            options.interval(),
            options.max_error,
            job.settings.keep_observed,
            job.settings.write_scales,
        )

    def description(self, record: Record) -> Description:
        return Description(
            name=self.name,
            input_attrs=record.series.attrs,
            input_dtype=record.series.dtype,
            log=self.scaling.log,
            noise_std=float(np.sqrt(self.analysis.noise) * self.scaling.scale),
            keeps_observed=self.keep_observed,
            has_input_errors="errors_as_read" in self.extras,
            has_scales=self.write_scales,
            has_scale_errors=self.write_scales and self.analysis.scale_variances is not None,
            masked_meaning=_masked_meaning(record),
        )

    def layers(self, record: Record) -> list[Layer]:
        about = self.description(record)
        return [
            Layer(variable.path(self.name), variable.dtype(about), variable.attrs(about))
            for variable in variables.CUBES
            if variable.is_written(about)
        ]

    def reads(self, region: Region) -> Iterator[Fetch]:
        """The requests of `render`."""
        analysis = self.analysis
        fields: list[Field | None] = [
            *self.extras.values(),
            self.gap_flags,
            analysis.large,
            analysis.small,
        ]
        fields += [analysis.variance, *((self.write_scales and analysis.scale_variances) or ())]
        for field in filter(None, fields):
            yield from self.orientation.reads(field, region)

    def render(self, region: Region) -> dict[str, np.ndarray]:
        """Every layer by its path, for a region counted in the output's directions."""
        name, analysis, scaling, orientation = (
            self.name,
            self.analysis,
            self.scaling,
            self.orientation,
        )
        extras = {key: orientation.read(field, region) for key, field in self.extras.items()}
        observations = extras["as_read"]
        fixed = orientation.read(self.gap_flags, region)[:1]
        sea = fixed != flag_values.LAND
        # Multiplying by this blanks the land far faster than a masked assignment.
        blank = np.where(sea, np.float32(1), np.float32(np.nan))
        used = observations > 0 if scaling.log else ~np.isnan(observations)
        used &= sea
        flags = np.repeat(fixed, len(used), axis=0)
        flags[self.sparse_images[region[0]]] = np.where(
            sea, flag_values.SPARSE_IMAGE, flag_values.LAND
        )
        flags[self.forecasts[region[0]]] = np.where(sea, flag_values.FORECAST, flag_values.LAND)
        flags += used.view(np.int8) * (flag_values.OBSERVED - flags)
        if "rejected" in extras:
            np.putmask(flags, extras["rejected"], flag_values.OUTLIER)
            used &= ~extras["rejected"]

        large = orientation.read(analysis.large, region) * blank
        small = orientation.read(analysis.small, region) if analysis.small else np.float32(0)
        values = scaling.backward(large + small if analysis.small else large)
        error = np.sqrt(orientation.read(analysis.variance, region))
        error *= blank * np.float32(scaling.scale)
        cells = len(values) * np.count_nonzero(sea)
        if any(np.count_nonzero(np.isfinite(cube)) != cells for cube in (values, error)):
            raise ArithmeticError(f"the analysis of {name} is not finite in {region}")
        if np.isfinite(self.bounds).any():
            limits.bound(values, error, flags, self.bounds, scaling.log)
        if self.max_error or "long_gaps" in extras or "masked" in extras:
            empty = limits.flag_empty(flags, error, self.max_error, extras.get("long_gaps"))
            if "masked" in extras:
                masked = extras["masked"] & sea
                flags[masked] = flag_values.MASKED
                empty, used = empty | masked, used & ~masked
            blank = np.where(empty, np.float32(np.nan), blank)
            values, error, large = values * blank, error * blank, large * blank
        if self.keep_observed:
            values = np.where(used, observations, values)
            weight = scaling.precision(extras["errors"]) if "errors" in extras else 1
            error = np.where(used, np.sqrt(analysis.noise / weight) * scaling.scale, error).astype(
                "f4"
            )
        cubes = {
            variables.VALUE: values,
            variables.ERROR: error,
            variables.FLAG: flags,
            variables.OBSERVATION: observations,
            variables.VALIDATION: extras["points"].view(np.int8),
        }
        if "errors_as_read" in extras:
            cubes[variables.OBSERVATION_ERROR] = extras["errors_as_read"]
        if self.write_scales:
            scale = np.float32(scaling.scale)
            cubes[variables.LARGE_SCALE] = large * scale + np.float32(scaling.mean)
            cubes[variables.SMALL_SCALE] = np.broadcast_to(small * blank * scale, large.shape)
            of_scales = variables.LARGE_SCALE_ERROR, variables.SMALL_SCALE_ERROR
            for variable, variance in zip(of_scales, analysis.scale_variances or (), strict=False):
                cubes[variable] = np.sqrt(orientation.read(variance, region)) * blank * scale
        return {key.path(name): orientation.transpose(cube) for key, cube in cubes.items()}


def _masked_meaning(record: Record) -> str:
    if not (mask := record.series.changing_mask):
        return ""
    return flag_values.ICE_MEANING if mask.is_ice else flag_values.MASKED_MEANING


def outside_domain(flags: Array) -> Field:
    """From a model's `gap_flags`."""
    return Apply(partial(np.equal, flag_values.LAND), Static(flags))
