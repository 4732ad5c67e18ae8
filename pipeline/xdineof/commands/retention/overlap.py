"""The cells that a store's grid shares with the grid of the result that replaces it."""

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from xdineof.commands.retention.likeness import other_grid
from xdineof.cubes.regions import Region, extent, indices_of, read_at
from xdineof.errors import InputError
from xdineof.output.splicing import NONE
from xdineof.reading import Grid, Lazy, Series
from xdineof.reading.grid.alignment import locate

Cells = tuple[np.ndarray, np.ndarray]
"""Canonical rows and columns."""


@dataclass(frozen=True, eq=False)
class _Placed:
    """A `Lazy`: for each row and column, that of `source`, or NONE."""

    source: Lazy
    cells: Cells
    dtype: np.dtype

    def __getitem__(self, region: Region) -> np.ndarray:
        rows, columns = self.cells[0][region[1]], self.cells[1][region[2]]
        y, x = np.flatnonzero(rows != NONE), np.flatnonzero(columns != NONE)
        values = np.full(extent(region), np.nan, self.dtype)
        if len(y) and len(x):
            times = indices_of(region[0])
            values[:, y[:, None], x] = read_at(self.source.__getitem__, times, rows[y], columns[x])
        return values


@dataclass(frozen=True, eq=False)
class Overlap:
    old: Cells
    new: Cells
    keeps_box: bool = True
    """Whether the new grid has all the stored cells within the user's box."""
    covered: bool = True
    """Whether the store has all cells of the new grid."""

    @classmethod
    def of(cls, old: Series, new: Series, box: tuple | None) -> "Overlap | None":
        if not other_grid(new, old):
            return cls(_all(old.grid), _all(new.grid))
        wanted = old.grid
        with contextlib.suppress(InputError):
            wanted = wanted.crop(box) if box else wanted
        in_new = _within(wanted, new.grid)
        if in_old := _within(new.grid, old.grid):
            return cls(in_old, _all(new.grid), keeps_box=in_new is not None)
        in_old = _within(wanted, old.grid)
        return cls(in_old, in_new, covered=False) if in_old and in_new else None

    def on_new_grid(self, old: Series, grid: Grid) -> Series:
        return moved(old, self.old, grid, self.new)

    def on_old_grid(self, new: Series, grid: Grid) -> Series:
        return moved(new, self.new, grid, self.old)


def _all(grid: Grid) -> Cells:
    return np.arange(grid.shape[0]), np.arange(grid.shape[1])


def _within(inner: Grid, outer: Grid) -> Cells | None:
    found = locate(inner, outer)
    if not found or found[0] != outer.dims:
        return None
    return np.argsort(outer.rows)[found[1].rows], np.argsort(outer.columns)[found[1].columns]


def moved(series: Series, source: Cells, grid: Grid, target: Cells) -> Series:
    """Put the `source` cells of a series at the `target` cells of `grid`."""
    cells = np.full(grid.shape[0], NONE), np.full(grid.shape[1], NONE)
    for axis in (0, 1):
        cells[axis][target[axis]] = source[axis]
    if all(map(np.array_equal, cells, _all(series.grid))):
        return replace(series, grid=grid)
    values = _Placed(series.values, cells, series.dtype)
    errors = None if series.errors is None else _Placed(series.errors, cells, series.dtype)
    return replace(series, grid=grid, values=values, errors=errors)
