"""One variable of a finished store, read in canonical order however it is laid out."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from xdineof.output.result import Result
from xdineof.reading import Grid, TimeAxis
from xdineof.storage.retry import retrying


@dataclass(frozen=True, eq=False)
class Canonical:
    result: Result
    name: str
    time: TimeAxis
    grid: Grid
    _arrays: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, result: Result, name: str) -> Self:
        variable = result.dataset()[name]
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

    def array(self, path: str) -> Any:
        if path not in self._arrays:
            self._arrays[path] = self.result.array(path)
        return self._arrays[path]

    def read(
        self, path: str, first: np.ndarray, rows: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        """These times or modes, rows and columns of an array on this variable's grid."""
        array = self.array(path)
        wanted, axes = (first, self.grid.rows[rows], self.grid.columns[columns]), self._axes(array)
        values = retrying(array.get_orthogonal_selection, tuple(_key(wanted[a]) for a in axes))
        return values.transpose(np.argsort(axes)).reshape([len(index) for index in wanted])

    def _axes(self, array: Any) -> list[int]:
        known = dict(zip(self.grid.dims[::-1], (2, 1), strict=False))
        return [known.get(dim, 0) for dim in array.metadata.dimension_names]


def stored_time(result: Result, path: str) -> TimeAxis:
    stored: Any = result.array(path)
    calendar = stored.attrs.get("calendar")
    days = retrying(stored.__getitem__, ...) / (86_400_000 if calendar else 1)
    return TimeAxis.from_days(stored.basename, days, calendar)


def _key(index: np.ndarray) -> np.ndarray | slice:
    """Zarr copies slices far faster than lists."""
    steps = np.unique(np.diff(index))
    if len(steps) == 1 and steps[0] > 0:
        return slice(int(index[0]), int(index[-1]) + 1, int(steps[0]))
    return index
