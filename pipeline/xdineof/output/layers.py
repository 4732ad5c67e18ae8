"""The (time, row, column) variables of a result, rendered one block at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from xdineof.cubes.fields import Apply, Field, Static
from xdineof.cubes.outcome import Analysis
from xdineof.cubes.reads import with_reads
from xdineof.cubes.record import Record, Scaling
from xdineof.cubes.regions import Region
from xdineof.cubes.time_axis import OutputAxis
from xdineof.execution.job import Array, Job
from xdineof.output import cf, limits
from xdineof.output.frame import Orientation
from xdineof.settings import duration_in_days
from xdineof.stages import long_gaps, pixel_counts
from xdineof.storage.fetching import Fetch

OBSERVATIONS = "observations"
EXTRAS = ("as_read", "errors_as_read", "points", "errors", "rejected", "climatology")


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
            OutputAxis.of(record.series.time).forecast,
            extras,
            options.interval(),
            options.max_error,
            job.settings.keep_observed,
            job.settings.write_scales,
        )

    def layers(self, record: Record) -> list[Layer]:
        name, attrs, log = self.name, record.series.attrs, self.scaling.log
        single, byte = np.dtype("f4"), np.dtype("i1")
        exact = record.series.dtype if self.keep_observed else single
        value = cf.value_attrs(name, attrs)
        error = cf.difference_attrs(f"standard deviation of the error of {name}", attrs, log)
        error["noise_std"] = float(np.sqrt(self.analysis.noise) * self.scaling.scale)
        if "standard_name" in value and not log:
            error["standard_name"] = f"{value['standard_name']} standard_error"
        points = {
            "long_name": f"observations of {name} that were set aside for validation",
            "flag_values": [0, 1],
            "flag_meanings": "other set_aside",
        }
        layers = [
            Layer(name, exact, value | {"ancillary_variables": f"{name}_error {name}_flag"}),
            Layer(f"{name}_error", single, error),
            Layer(f"{name}_flag", byte, cf.flag_attrs(name)),
            Layer(f"{OBSERVATIONS}/{name}", record.series.dtype, value),
            Layer(f"{OBSERVATIONS}/{name}_validation", byte, points),
        ]
        if "errors_as_read" in self.extras:
            given = {"long_name": f"error that came with each observation of {name}"}
            layers.append(Layer(f"{OBSERVATIONS}/{name}_error", record.series.dtype, given))
        if self.write_scales:
            for size in ("large", "small"):
                scale = cf.difference_attrs(f"{size} scales of {name}", attrs, log)
                layers.append(Layer(f"{name}_{size}_scale", single, scale))
                if self.analysis.scale_variances:
                    about = f"standard deviation of the error of the {size} scales of {name}"
                    scale = cf.difference_attrs(about, attrs, log)
                    layers.append(Layer(f"{name}_{size}_scale_error", single, scale))
        return layers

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
        sea = fixed != cf.LAND
        # Multiplying by this blanks the land far faster than a masked assignment.
        blank = np.where(sea, np.float32(1), np.float32(np.nan))
        used = observations > 0 if scaling.log else ~np.isnan(observations)
        used &= sea
        flags = np.repeat(fixed, len(used), axis=0)
        flags[self.sparse_images[region[0]]] = np.where(sea, cf.SPARSE_IMAGE, cf.LAND)
        flags[self.forecasts[region[0]]] = np.where(sea, cf.FORECAST, cf.LAND)
        flags += used.view(np.int8) * (cf.OBSERVED - flags)
        if "rejected" in extras:
            np.putmask(flags, extras["rejected"], cf.OUTLIER)
            used &= ~extras["rejected"]

        large = orientation.read(analysis.large, region) * blank
        if "climatology" in extras:
            large += extras["climatology"]
        small = orientation.read(analysis.small, region) if analysis.small else np.float32(0)
        values = scaling.backward(large + small if analysis.small else large)
        error = np.sqrt(orientation.read(analysis.variance, region))
        error *= blank * np.float32(scaling.scale)
        cells = len(values) * np.count_nonzero(sea)
        if any(np.count_nonzero(np.isfinite(cube)) != cells for cube in (values, error)):
            raise ArithmeticError(f"the analysis of {name} is not finite in {region}")
        if np.isfinite(self.bounds).any():
            limits.bound(values, error, flags, self.bounds, scaling.log)
        if self.max_error or "long_gaps" in extras:
            empty = limits.flag_empty(flags, error, self.max_error, extras.get("long_gaps"))
            blank = np.where(empty, np.float32(np.nan), blank)
            values, error, large = values * blank, error * blank, large * blank
        if self.keep_observed:
            values = np.where(used, observations, values)
            weight = scaling.precision(extras["errors"]) if "errors" in extras else 1
            error = np.where(used, np.sqrt(analysis.noise / weight) * scaling.scale, error).astype(
                "f4"
            )
        cubes = {
            name: values,
            f"{name}_error": error,
            f"{name}_flag": flags,
            f"{OBSERVATIONS}/{name}": observations,
            f"{OBSERVATIONS}/{name}_validation": extras["points"].view(np.int8),
        }
        if "errors_as_read" in extras:
            cubes[f"{OBSERVATIONS}/{name}_error"] = extras["errors_as_read"]
        if self.write_scales:
            cubes[f"{name}_large_scale"] = large * np.float32(scaling.scale) + np.float32(
                scaling.mean
            )
            cubes[f"{name}_small_scale"] = np.broadcast_to(
                small * blank * np.float32(scaling.scale), large.shape
            )
            for size, own in zip(("large", "small"), analysis.scale_variances or (), strict=False):
                spread = np.sqrt(orientation.read(own, region))
                cubes[f"{name}_{size}_scale_error"] = spread * blank * np.float32(scaling.scale)
        return {path: orientation.transpose(cube) for path, cube in cubes.items()}


def _flag_pixels(counts: Array, fewest: int, target: Array, region: Region) -> None:
    own = counts[region]
    flags = np.full(own.shape, cf.FILLED, np.int8)
    flags[own < fewest] = cf.SPARSE_PIXEL
    flags[own < 0] = cf.LAND
    target[region] = flags


def gap_flags(job: Job, record: Record) -> Array:
    """The (1, row, column) map of land, and of the pixels too empty for the EOF fit."""
    layout, fewest = record.layout, record.fewest_observations(job.settings.min_coverage)
    flags = job.array((1, *layout.shape[1:]), layout.map_chunks, np.int8)
    flag = partial(_flag_pixels, record.census.staged, fewest, flags)
    job.map(
        with_reads(flag, layout, Static(record.census.staged)),
        pixel_counts.bands(layout),
        staged=True,
    )
    return flags


def outside_domain(flags: Array) -> Field:
    """From a model's `gap_flags`."""
    return Apply(partial(np.equal, cf.LAND), Static(flags))
