"""One variable of a finished store, read in canonical order however it is laid out."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import product
from typing import Any, Self

import numpy as np

from xdineof.conventions import flag_values
from xdineof.conventions.calendars import DAY
from xdineof.cubes.fields import Field
from xdineof.cubes.regions import Region, indices_of, runs
from xdineof.output import levels
from xdineof.output.result import Result
from xdineof.output.variables import FLAG
from xdineof.reading import Grid, TimeAxis
from xdineof.storage.fetching import Fetch, reads_of
from xdineof.storage.retry import retrying


@dataclass(frozen=True, eq=False)
class StoredCube:
    """A `Lazy` over one of a store's arrays."""

    array: Any
    axes: tuple[int, ...]
    """The canonical axis of each of the array's dimensions."""
    rows: np.ndarray
    columns: np.ndarray

    def __getitem__(self, region: Region) -> np.ndarray:
        times = np.arange(self.array.shape[self.axes.index(0)])
        return self.take(times[region[0]], region[1], region[2])

    def reads(self, region: Region) -> Iterator[Fetch]:
        times = np.arange(self.array.shape[self.axes.index(0)])
        wanted = times[region[0]], self.rows[region[1]], self.columns[region[2]]
        for box in product(*([span for _, span in runs(np.unique(axis))] for axis in wanted)):
            yield from reads_of(self.array, tuple(box[axis] for axis in self.axes))

    def take(
        self, first: np.ndarray, rows: np.ndarray | slice, columns: np.ndarray | slice
    ) -> np.ndarray:
        wanted = first, self.rows[rows], self.columns[columns]
        keys, steps = zip(*map(_key, wanted), strict=True)
        values = retrying(self.array.get_orthogonal_selection, tuple(keys[a] for a in self.axes))
        values = values.transpose(np.argsort(self.axes)).reshape([len(index) for index in wanted])
        if -1 in steps:
            values = values[:: steps[0], :: steps[1], :: steps[2]].copy(order="K")
        return values


@dataclass(frozen=True, eq=False)
class Canonical:
    result: Result
    name: str
    time: TimeAxis
    grid: Grid
    _arrays: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, result: Result, name: str) -> Self:
        variable = result.dataset(name=name)[name]
        dims = [str(dim) for dim in variable.dims]
        dim = next(d for d in dims if d in variable.coords and variable[d].attrs.get("axis") == "T")
        grid = Grid.from_dataset(variable, [other for other in dims if other != dim])
        return cls(result, name, stored_time(result, dim), grid)

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.time), *self.grid.shape

    @property
    def chunks(self) -> tuple[int, int, int]:
        array = self.array(self.name)
        sizes = dict(zip(self._axes(array), array.chunks, strict=True))
        return sizes[0], sizes.get(1, 1), sizes[2]

    def is_empty_level(self, weights: np.ndarray | bool = True) -> bool:
        """Whether it is one of several levels, and land wherever `weights` are not zero."""
        if not levels.slot_of(self.result.stacks, self.name):
            return False
        flags = self.read(FLAG.path(self.name), np.arange(1), *map(np.arange, self.grid.shape))
        return not np.any((flags != flag_values.LAND) & (weights != 0))

    def array(self, path: str) -> Any:
        if path not in self._arrays:
            self._arrays[path] = self.result.array(path)
        return self._arrays[path]

    def read(
        self, path: str, first: np.ndarray, rows: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        """These times or modes, rows and columns of an array on this variable's grid."""
        return self.cube(path).take(first, rows, columns)

    def cube(self, path: str) -> StoredCube:
        array = self.array(path)
        return StoredCube(array, tuple(self._axes(array)), self.grid.rows, self.grid.columns)

    def _axes(self, array: Any) -> list[int]:
        known = dict(zip(self.grid.dims[::-1], (2, 1), strict=False))
        return [known.get(dim, 0) for dim in array.metadata.dimension_names]


@dataclass(frozen=True, eq=False)
class InStore(Field):
    """The array at `path`, on the grid of `variable`."""

    variable: Canonical
    path: str

    def read(self, region: Region) -> np.ndarray:
        return self.variable.read(self.path, *map(indices_of, region))

    __getitem__ = read

    def reads(self, region: Region) -> Iterator[Fetch]:
        return self.variable.cube(self.path).reads(region)


def stored_time(result: Result, path: str) -> TimeAxis:
    stored: Any = result.array(path)
    calendar = stored.attrs.get("calendar")
    days = retrying(stored.__getitem__, ...) / (DAY if calendar else 1)
    return TimeAxis.from_days(stored.basename, days, calendar)


def _key(index: np.ndarray) -> tuple[np.ndarray | slice, int]:
    """What to read, and the direction in which it then runs. Zarr copies slices far faster."""
    steps = np.unique(np.diff(index)) if len(index) != 1 else np.ones(1, int)
    if len(steps) == 1 and steps[0]:
        return slice(int(index.min()), int(index.max()) + 1, abs(int(steps[0]))), int(
            np.sign(steps[0])
        )
    return index, 1
