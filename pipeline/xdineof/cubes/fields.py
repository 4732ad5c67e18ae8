"""Lazy (time, row, column) cubes that tasks evaluate one region at a time.

A field is a small recipe over scratch arrays, so sums and low-rank reconstructions take no
storage. What `read` returns may be a view of an array: callers never write to it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from xdineof.cubes.regions import Region, extent, indices_of, read_at, runs
from xdineof.execution.job import Array, Job
from xdineof.storage.fetching import Fetch, reads_of
from xdineof_tasks import gaps
from xdineof_tasks.normal import quadratic_forms

GRAPH_BYTES = 2_000_000


class Field(ABC):
    @abstractmethod
    def read(self, region: Region) -> np.ndarray: ...

    def reads(self, region: Region) -> Iterable[Fetch]:
        """The remote chunks that `read` needs. A field that has no arrays behind it needs none."""
        return ()

    def read_wrapped(self, region: Region, columns: int) -> np.ndarray:
        """`read` for a region that may run past either end of a global grid of so many columns."""
        times, rows, wanted = region
        if wanted.start >= 0 and wanted.stop <= columns:
            return self.read(region)
        return read_at(self.read, indices_of(times), indices_of(rows), indices_of(wanted) % columns)

    def __add__(self, other: "Field") -> "Field":
        return Apply(np.add, self, other)

    def __sub__(self, other: "Field") -> "Field":
        return Apply(np.subtract, self, other)

    def __mul__(self, factor: "Field | float") -> "Field":
        if isinstance(factor, Field):
            return Apply(np.multiply, self, factor)
        return self if factor == 1 else Apply(np.multiply, self, Constant(float(factor)))


class Apply(Field):
    """A cell-by-cell function of other fields."""

    def __init__(self, function: Callable[..., np.ndarray], *fields: Field) -> None:
        self.function, self.fields = function, fields

    def read(self, region: Region) -> np.ndarray:
        return self.function(*(field.read(region) for field in self.fields))

    def read_wrapped(self, region: Region, columns: int) -> np.ndarray:
        return self.function(*(field.read_wrapped(region, columns) for field in self.fields))

    def reads(self, region: Region) -> Iterator[Fetch]:
        for field in self.fields:
            yield from field.reads(region)


@dataclass(frozen=True, eq=False)
class Stored(Field):
    array: Array

    def read(self, region: Region) -> np.ndarray:
        return self.array[region]

    def reads(self, region: Region) -> Iterable[Fetch]:
        return reads_of(self.array, region)


@dataclass(frozen=True, eq=False)
class Static(Field):
    """One (1, row, column) map at every time."""

    array: Array

    def read(self, region: Region) -> np.ndarray:
        return np.broadcast_to(self.array[:, region[1], region[2]], extent(region))

    def reads(self, region: Region) -> Iterable[Fetch]:
        return reads_of(self.array, (slice(None), *region[1:]))


@dataclass(frozen=True, eq=False)
class PerImage(Field):
    """One value for each image."""

    values: np.ndarray

    def read(self, region: Region) -> np.ndarray:
        values = self.values[region[0], None, None].astype(np.float32)
        return np.broadcast_to(values, extent(region))


@dataclass(frozen=True)
class Constant(Field):
    value: float | bool

    def read(self, region: Region) -> np.ndarray:
        value = self.value if isinstance(self.value, bool) else np.float32(self.value)
        return np.broadcast_to(value, extent(region))


@dataclass(frozen=True, eq=False)
class LowRank(Field):
    """(image, mode) amplitudes times the leading (mode, row, column) patterns."""

    patterns: Array
    amplitudes: np.ndarray

    def read(self, region: Region) -> np.ndarray:
        amplitudes = self.amplitudes[region[0]].astype(np.float32)
        patterns = self.patterns[: amplitudes.shape[1], region[1], region[2]]
        return np.dot(amplitudes, patterns.reshape(len(patterns), -1)).reshape(extent(region))

    def reads(self, region: Region) -> Iterable[Fetch]:
        return reads_of(self.patterns, (slice(self.amplitudes.shape[1]), *region[1:]))


@dataclass(frozen=True, eq=False)
class LowRankVariance(Field):
    """The error variance of a `LowRank` whose amplitudes have these packed covariances."""

    patterns: Array
    covariances: Array

    @classmethod
    def of(cls, job: Job, patterns: Array, covariances: np.ndarray) -> "LowRankVariance":
        """The covariances of a long record go to scratch, not with every graph."""
        large = covariances.nbytes > GRAPH_BYTES
        return cls(
            patterns, job.share(covariances, (64, covariances.shape[1])) if large else covariances
        )

    @property
    def modes(self) -> int:
        return int((2 * self.covariances.shape[1]) ** 0.5)

    def read(self, region: Region) -> np.ndarray:
        design = self.patterns[: self.modes, region[1], region[2]].reshape(self.modes, -1)
        return quadratic_forms(design, self.covariances[region[0]]).reshape(extent(region))

    def reads(self, region: Region) -> Iterator[Fetch]:
        yield from reads_of(self.patterns, (slice(self.modes), *region[1:]))
        yield from reads_of(self.covariances, (region[0], slice(None)))


@dataclass(frozen=True, eq=False)
class Reindexed(Field):
    """Image `t` is image `images[t]` of another field, or `missing` where that is negative."""

    field: Field
    images: np.ndarray
    missing: float | bool = np.nan

    def read(self, region: Region) -> np.ndarray:
        images = self.images[region[0]]
        present = images >= 0
        rest = indices_of(region[1]), indices_of(region[2])
        if present.all():
            return read_at(self.field.read, images, *rest)
        values = np.full(extent(region), self.missing, bool if self.missing is False else "f4")
        if present.any():
            values[present] = read_at(self.field.read, images[present], *rest)
        return values

    def reads(self, region: Region) -> Iterable[Fetch]:
        return reads_at(self.field, self.images[region[0]], region)


def reads_at(source: Any, images: np.ndarray, region: Region) -> Iterator[Fetch]:
    """The requests for these images, bar negative ones, in the rows and columns of `region`."""
    for _, times in runs(np.unique(images[images >= 0])):
        yield from reads_of(source, (times, region[1], region[2]))


def without(field: Field, hidden: Field) -> Field:
    """`field` with gaps where `hidden` is true."""
    return field if hidden == Constant(False) else Apply(gaps.masked, field, hidden)


def patched(field: Field, other: Field) -> Field:
    """`field` with its gaps taken from `other`."""
    return Apply(gaps.patched, field, other)


def restricted(field: Field, observed: Field) -> Field:
    """`field` with the gaps of `observed`: the operator H."""
    return Apply(gaps.restricted, field, observed)
