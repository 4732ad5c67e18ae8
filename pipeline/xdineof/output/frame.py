"""Each variable's place in the output: dimension names, coordinates and axis directions."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product

import numpy as np
import xarray as xr

from xdineof.cubes.fields import Field
from xdineof.cubes.regions import Region, extent, indices_of, read_at, runs
from xdineof.errors import InputError
from xdineof.output import cf
from xdineof.output.variables import CUBES, EOF
from xdineof.reading import Series
from xdineof.storage.fetching import Fetch

RESERVED = (
    "model",
    "observations",
    "mode",
    "n_modes",
    "singular_value",
    "cv_rmse",
    "amplitude",
    "explained_variance",
)
SUFFIXES = tuple(dict.fromkeys(variable.suffix for variable in (*CUBES, EOF) if variable.suffix))


def _step(indices: np.ndarray) -> int:
    """1 or -1 if they run without a break, so that a view serves in place of a copy."""
    return next((step for step in (1, -1) if (np.diff(indices) == step).all()), 0)


@dataclass(frozen=True, eq=False)
class Orientation:
    """From canonical order back to the input's. Small enough to travel with every task."""

    rows: np.ndarray
    """The canonical index of each row of the output."""
    columns: np.ndarray
    axes: tuple[int, ...]
    """The canonical axis of each dimension of the output. A table of stations has no axis 1."""

    @classmethod
    def of(cls, series: Series) -> "Orientation":
        grid = series.grid
        canonical = {series.time.dim: 0} | dict(zip(grid.dims[::-1], (2, 1), strict=False))
        axes = tuple(canonical[dim] for dim in series.dims)
        return cls(np.argsort(grid.rows), np.argsort(grid.columns), axes)

    def read(self, field: Field, region: Region) -> np.ndarray:
        """A region counted in the output's directions, still as (time, row, column)."""
        rows, columns = self.rows[region[1]], self.columns[region[2]]
        y, x = _step(rows), _step(columns)
        if not (y and x):
            return read_at(field.read, indices_of(region[0]), rows, columns)
        height, width = (slice(int(i.min()), int(i.max()) + 1) for i in (rows, columns))
        return field.read((region[0], height, width))[:, ::y, ::x]

    def reads(self, field: Field, region: Region) -> Iterator[Fetch]:
        """The requests of `read`."""
        along = (np.sort(self.rows[region[1]]), np.sort(self.columns[region[2]]))
        for rows, columns in product(*([span for _, span in runs(axis)] for axis in along)):
            yield from field.reads((region[0], rows, columns))

    def canonical(self, region: Region) -> Region:
        """A region of the same size, at about the place that it has in canonical order."""
        (times, *_), (_, height, width) = region, extent(region)
        top = int(self.rows[region[1]].min())
        left = int(self.columns[region[2]].min())
        return times, slice(top, top + height), slice(left, left + width)

    def arrange(self, triple: Sequence) -> tuple:
        """A shape or region in the output's order of dimensions."""
        return tuple(triple[axis] for axis in self.axes)

    def transpose(self, cube: np.ndarray) -> np.ndarray:
        if len(self.axes) == 2:
            return cube.transpose(*self.axes, 1)[..., 0]
        return cube.transpose(self.axes)

    def leading(self) -> "Orientation":
        """The same with the first canonical axis first, as for modes."""
        return Orientation(self.rows, self.columns, (0, *(axis for axis in self.axes if axis)))


@dataclass(frozen=True, eq=False)
class Frame:
    dims: tuple[str, ...]
    time: xr.Variable
    grid: xr.Dataset
    orientation: Orientation
    level_dim: str | None = None
    """For one of several levels. `grid` then has the coordinate of them all."""
    labels: Mapping[str, xr.Variable] = field(default_factory=dict)
    """The further coordinates along time."""

    @property
    def time_dim(self) -> str:
        return str(self.time.dims[0])

    @property
    def grid_dims(self) -> tuple[str, ...]:
        return tuple(dim for dim in self.dims if dim != self.time_dim)

    @property
    def coords(self) -> xr.Dataset:
        return self.grid.assign_coords({self.time_dim: self.time, **self.labels})

    def coordinate_attrs(self, along_time: bool = True) -> dict[str, str]:
        """What ties a variable to the coordinates that are not its dimensions."""
        return cf.links(self.grid.assign_coords(self.labels if along_time else {}), self.dims)


def frames(inputs: Sequence[Series]) -> list[Frame]:
    """Variables share the dimensions they agree on. Others get the variable's name as a suffix."""
    taken: dict[str, object] = {}
    result = []
    for series in inputs:
        grid, time_dim = cf.grid_coordinates(series.grid), series.time.dim
        if level := series.level:
            grid = grid.assign_coords({level.dim: (level.dim, level.values, grid[level.dim].attrs)})
        names = {str(name) for name in (*series.grid.dims, *grid.coords)}
        sizes = dict(zip(series.grid.dims[::-1], series.grid.shape[::-1], strict=False))
        marks = {name: (sizes.get(name), _values(grid, name)) for name in names}
        marks[time_dim] = (len(series.time), series.time.days.tobytes())
        renamed: dict[str, str] = {}
        for group in (names, {time_dim}):
            if any(taken.get(name, marks[name]) != marks[name] for name in group):
                renamed |= {name: f"{name}_{series.variable}" for name in group}
        taken |= {renamed.get(name, name): mark for name, mark in marks.items()}
        grid = grid.rename(
            {old: new for old, new in renamed.items() if old in (*grid.coords, *grid.dims)}
        )
        time = cf.time_coordinate(series.time, renamed.get(time_dim, time_dim))
        dims = tuple(renamed.get(dim, dim) for dim in series.dims)
        level_dim = renamed.get(level.dim, level.dim) if level else None
        labels = _labels(series, str(time.dims[0]), taken, inputs)
        result.append(Frame(dims, time, grid, Orientation.of(series), level_dim, labels))
    _check_names([series.variable for series in inputs], set(taken))
    return result


def _labels(
    series: Series, dim: str, taken: dict[str, object], inputs: Sequence[Series]
) -> dict[str, xr.Variable]:
    """Name a variable's labels, and add them to the names that are `taken`."""
    names = {name for each in inputs for name in (each.name, each.variable)}
    reserved = {*RESERVED, *names, *(name + suffix for name in names for suffix in SUFFIXES)}
    found = {}
    for name, label in series.labels.items():
        mark = dim, repr(label.values.tolist())
        is_free = name not in reserved and taken.get(name, mark) == mark
        if re.fullmatch(r"[^\W_][\w.@+:-]*", name) and name != "zarr.json":
            name = name if is_free else f"{name}_{series.variable}"
            taken[name], found[name] = mark, cf.label_coordinate(name, label, dim)
    return found


def _values(grid: xr.Dataset, name: str) -> object:
    if name not in grid.coords:
        return None
    values = grid[name].values
    return grid[name].dims, values.tolist() if values.dtype.kind in "OU" else values.tobytes()


def _check_names(names: list[str], coordinates: set[str]) -> None:
    derived = {name + suffix for name in names for suffix in SUFFIXES}
    for name in names:
        unusable = (
            "/" in name or "\\" in name or name.startswith((".", "__")) or name == "zarr.json"
        )
        if unusable or name in {*RESERVED, *derived, *coordinates}:
            raise InputError(f"the name {name!r} cannot be used in the output; rename the variable")
    if clash := coordinates & {*RESERVED, *derived}:
        raise InputError(f"the output needs the name {clash.pop()!r}; rename that coordinate")
