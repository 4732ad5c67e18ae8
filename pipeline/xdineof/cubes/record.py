"""One variable once it is staged, and the scaling between its units and the analysis's."""

import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil

import numpy as np

from xdineof.conventions.times import typical_step
from xdineof.cubes.fields import Apply, Constant, Field, Static
from xdineof.cubes.plan import Layout
from xdineof.cubes.regions import Region
from xdineof.execution.job import Array
from xdineof.reading import Grid, Series, TimeAxis
from xdineof.settings import Variable
from xdineof.storage.fetching import Fetch
from xdineof_tasks.gaps import blank

FEWEST_FOR_HISTORY = 3
"""The fewest images from which a pixel's mean or an EOF says more than the images themselves."""
MAX_EXPONENT = 37.0
PRECISION_RANGE = (1e-4, 30.0)


@dataclass(frozen=True)
class Scaling:
    """Analyses work on (the value or its log10, less `mean`) / `scale`."""

    log: bool
    mean: float
    scale: float
    typical_error: float = 1.0
    """The geometric mean of the errors that came with the observations."""

    def forward(self, values: np.ndarray) -> np.ndarray:
        return self.standardised(np.log10(values) if self.log else values)

    def standardised(self, values: np.ndarray) -> np.ndarray:
        """A new array, from values that are in log10 already under `log`."""
        anomaly = values - self.mean
        anomaly /= self.scale
        return anomaly.astype(np.float32, copy=False)

    def backward(self, anomaly: np.ndarray) -> np.ndarray:
        values = anomaly * np.float32(self.scale)
        values += np.float32(self.mean)
        return 10 ** values.clip(-MAX_EXPONENT, MAX_EXPONENT) if self.log else values

    def precision(self, errors: np.ndarray) -> np.ndarray:
        """Each observation's weight relative to a typical one. Unknown errors are typical."""
        ratio = np.nan_to_num(errors / np.float32(self.typical_error), nan=1.0).clip(1e-3, 1e3)
        return (ratio**-2).clip(*PRECISION_RANGE)


def has_history(per_image: np.ndarray) -> bool:
    return bool(np.count_nonzero(per_image) >= FEWEST_FOR_HISTORY)


@dataclass(frozen=True, eq=False)
class Census:
    """Where the observations are."""

    per_pixel: np.ndarray
    per_image: np.ndarray
    clustering: np.ndarray
    """For each image, the share of its observations that have an observed neighbour."""
    staged: Array = None
    """`per_pixel` as a (1, row, column) array for tasks, and -1 outside the domain."""

    @property
    def has_history(self) -> bool:
        """Whether enough images have observations to learn from one about another."""
        return has_history(self.per_image)

    def within(self, rows: slice, columns: slice) -> float:
        """The observations of an area. A fit asks about the same thousands again and again."""
        if (key := (rows.start, rows.stop, columns.start, columns.stop)) not in self._areas:
            self._areas[key] = float(self.per_pixel[rows, columns].sum(dtype=float))
        return self._areas[key]

    @cached_property
    def _areas(self) -> dict[tuple[int, ...], float]:
        return {}


def _in_domain(counts: np.ndarray) -> np.ndarray:
    return np.broadcast_to(counts[:1] >= 0, counts.shape)


@dataclass(frozen=True, eq=False)
class _Anomaly(Field):
    """A record's scaled observations. They are read many times, so all steps share one array."""

    observations: Field
    scaling: Scaling
    removed: tuple[Field, ...]
    rejected: Field | None

    def read(self, region: Region) -> np.ndarray:
        anomaly = self.scaling.standardised(self.observations.read(region))
        for part in self.removed:
            anomaly -= part.read(region)
        return blank(anomaly, self.rejected.read(region)) if self.rejected else anomaly

    def reads(self, region: Region) -> Iterator[Fetch]:
        for field in filter(None, (self.observations, *self.removed, self.rejected)):
            yield from field.reads(region)


@dataclass(frozen=True, eq=False)
class Covariate:
    """Another field on a record's grid and at its times, which may help to fill it."""

    name: str
    values: Field
    """The field, scaled to about zero mean and unit variance, with NaN in its gaps."""
    static: bool = False
    """Whether it is one map for all times."""


@dataclass(frozen=True, eq=False)
class Demand:
    """What will be read of an analysis. The rest of its record is only context."""

    images: slice
    places: tuple[tuple[slice, slice], ...] = ()
    """The rows and columns of some parts of the grid, or none for all of it."""
    trial: bool = False
    """Whether it will only be scored."""

    def includes(self, place: tuple[slice, slice]) -> bool:
        """Whether any of this part of the grid is wanted."""
        return not self.places or any(
            all(a.start < b.stop and b.start < a.stop for a, b in zip(wanted, place, strict=True))
            for wanted in self.places
        )


EVERYTHING = Demand(slice(0, sys.maxsize))


@dataclass(frozen=True, eq=False)
class Sampling:
    """Where and when a field is observed. Most passes need only this, and the field itself."""

    grid: Grid
    time: TimeAxis
    layout: Layout
    domain: np.ndarray
    """The (row, column) mask of the pixels to fill."""
    census: Census

    @property
    def days(self) -> np.ndarray:
        return self.time.days

    @property
    def step(self) -> float:
        """The usual time between two images that have observations, in days."""
        seen = self.days[self.census.per_image > 0]
        return typical_step(seen if len(seen) > 1 else self.days)

    @property
    def sea(self) -> Field:
        """The `domain`, as a field that tasks can read."""
        return Apply(_in_domain, Static(self.census.staged))

    @property
    def precision(self) -> Field:
        """Each observation's weight, relative to a typical one."""
        return Constant(1.0)

    @cached_property
    def coverage(self) -> np.ndarray:
        """The observed share of the domain in each image."""
        return self.census.per_image / max(np.count_nonzero(self.domain), 1)

    def of_other_field(self, per_image: np.ndarray | None = None) -> "Sampling":
        """Return the sampling of another field on this grid and time axis, with even weights.

        That field has as many observations in each image as this one, or else `per_image`.
        """
        census = self.census if per_image is None else replace(self.census, per_image=per_image)
        return Sampling(self.grid, self.time, self.layout, self.domain, census)


@dataclass(frozen=True, eq=False, kw_only=True)
class Record(Sampling):
    """One variable's staged observations, and how the analysis is to see them."""

    series: Series
    options: Variable
    observations: Field
    """The observations within the domain. Under `log`, the log10 of the positive ones."""
    errors: Field | None
    """Each observation's error, in log10 units under `log`, if the settings weigh by it."""
    as_read: Field
    """Every observation, bit for bit, as the store keeps them."""
    errors_as_read: Field | None
    scaling: Scaling
    constant: bool = False
    removed: tuple[Field, ...] = ()
    """The parts that `taking_out` has subtracted from the anomaly, in units of `scaling.scale`."""
    rejected: Field | None = None
    """True at the observations that the anomaly leaves out."""
    masked: Field | None = None
    """True in the cells that a changing mask leaves out of the fit and of the result."""
    points: Field = Constant(False)  # noqa: RUF009
    """True at the observations that are set aside for validation."""
    covariates: tuple[Covariate, ...] = ()
    wanted: Demand = EVERYTHING

    @property
    def name(self) -> str:
        return self.series.name

    @property
    def anomaly(self) -> Field:
        """The scaled observations less the `removed` parts, with NaN in the gaps."""
        return _Anomaly(self.observations, self.scaling, self.removed, self.rejected)

    @property
    def precision(self) -> Field:
        return Apply(self.scaling.precision, self.errors) if self.errors else Constant(1.0)

    def taking_out(self, part: Field) -> "Record":
        """Return the record less a part that is known in its gaps too.

        `Analysis.putting_back` adds such parts to the analysis of what is left.
        """
        return replace(self, removed=(*self.removed, part))

    def rejecting(self, cells: Field) -> "Record":
        """Return the record without the values at these cells."""
        hidden = Apply(np.logical_or, cells, self.rejected) if self.rejected else cells
        return replace(self, rejected=hidden)

    def training(self) -> "Record":
        """Return the record without the values at the validation points."""
        return self.rejecting(self.points)

    def lacks_images(self) -> bool:
        """Whether any image that will be delivered has no observation."""
        return not (self.wanted.trial or self.census.per_image[self.wanted.images].all())

    def usable_images(self, min_coverage: float) -> np.ndarray:
        return (self.coverage >= min_coverage) & (self.coverage > 0)

    def fewest_observations(self, min_coverage: float) -> int:
        """What a pixel needs to be usable."""
        images = max(int(np.count_nonzero(self.usable_images(min_coverage))), 1)
        return max(ceil(min_coverage * images), 1)

    def usable_pixels(self, min_coverage: float) -> np.ndarray:
        return self.census.per_pixel >= self.fewest_observations(min_coverage)
