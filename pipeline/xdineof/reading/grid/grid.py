"""The horizontal grid, and the canonical order that the stages work in."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr

from xdineof.conventions.attributes import KM_PER_RADIAN, cell_centres, text_of
from xdineof.conventions.projections import Projection, box_in_km, mapping_of, other_projection
from xdineof.conventions.roles import role_of
from xdineof.conventions.units import KM_PER_UNIT
from xdineof.errors import InputError
from xdineof.reading.grid import positions, sphere
from xdineof.reading.xarray_internals import plain_variable


class Subgrid(NamedTuple):
    """Where a grid lies in the arrays that it was read from."""

    shape: tuple[int, int]
    rows: np.ndarray
    columns: np.ndarray


@dataclass(frozen=True, eq=False)
class Grid:
    """A grid of rows and columns. A table of stations is one row.

    In canonical order rows run south to north and columns west to east without a jump, however
    the input was saved, so that the same observations always give the same fill.
    """

    dims: tuple[str, ...]
    """The input's names for the row and column dimensions, or for the station dimension."""
    coords: xr.Dataset
    """The input's coordinates other than time, loaded, in its order. Levels are scalars."""
    rows: np.ndarray
    """Canonical row `i` is row `rows[i]` of `coords`."""
    columns: np.ndarray
    """Canonical column `j` is column `columns[j]` of `coords`."""
    latitude: np.ndarray | None = None
    """Degrees in canonical order: 2-D, broadcastable to `shape`. NaN off the Earth's disk."""
    longitude: np.ndarray | None = None
    """Likewise, and continuous across the date line."""
    y_km: np.ndarray | None = None
    """Canonical positions of the rows of a projected grid."""
    x_km: np.ndarray | None = None
    """Canonical positions of the columns of a projected grid."""
    periodic: bool = False
    """Whether the columns go all the way round the globe."""
    cut_from: Subgrid | None = None
    """Set if a box was selected."""

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)

    @property
    def subgrid(self) -> Subgrid:
        return self.cut_from or Subgrid(self.shape, self.rows, self.columns)

    @cached_property
    def levels(self) -> tuple[float, ...]:
        """The depth or height that the grid lies at, if the input says."""
        return tuple(
            float(coord.values)
            for name, coord in self.coords.variables.items()
            if not coord.ndim
            and coord.dtype.kind in "fiu"
            and role_of(str(name), coord.attrs) == "level"
        )

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset | xr.DataArray, dims: Sequence[str]) -> "Grid":
        """The grid on one or two `dims`. Their order counts only if coordinates do not tell."""
        kept = {
            name: plain_variable(coord.dims, coord.values, coord.attrs)
            for name, coord in dataset.coords.variables.items()
            if set(coord.dims) <= set(dims) and not _is_time(name, coord)
        }
        return cls.from_coords(xr.Dataset(coords=kept), {dim: dataset.sizes[dim] for dim in dims})

    @classmethod
    def from_coords(cls, coords: xr.Dataset, sizes: dict[str, int]) -> "Grid":
        latitude, longitude = positions.geographic(coords, tuple(sizes))
        if len(sizes) == 1:
            return _stations(coords, sizes, latitude, longitude)
        dims = _rows_first(coords, tuple(sizes))
        rows, columns = (_ascending(coords, dim, sizes[dim]) for dim in dims)
        y_km, x_km = _km(coords, dims[0], rows), _km(coords, dims[1], columns)
        if y_km is None or x_km is None:
            y_km = x_km = None
        grid = cls(dims, coords, rows, columns, y_km=y_km, x_km=x_km)
        if latitude is None or longitude is None:
            return grid
        return _on_sphere(grid, _spread(latitude, dims), _spread(longitude, dims))

    def projection(self) -> Projection | None:
        """Of a projected grid whose mapping tells it."""
        return None if self.y_km is None else Projection.of(mapping_of(self.coords))

    def labels(self, axis: int) -> np.ndarray | None:
        """The rows' (0) or columns' (1) own coordinate in canonical order, if they have one."""
        if self.y_km is not None:
            return (self.y_km, self.x_km)[axis]
        return self.written_labels(axis)

    def written_labels(self, axis: int) -> np.ndarray | None:
        """Like `labels`, but as the input has them, in whatever units."""
        if axis == 0 and len(self.dims) == 1:
            return np.zeros(1)
        coord = _labels(self.coords, self.dims[axis - 2])
        return None if coord is None else coord[(self.rows, self.columns)[axis]]

    def matches(self, other: "Grid") -> bool:
        """Whether both have the same cells in canonical order, to float32 rounding."""
        if self.shape != other.shape or other_projection(self.coords, other.coords):
            return False
        if self.latitude is not None and other.latitude is not None:
            assert self.longitude is not None and other.longitude is not None
            return sphere.coincide(self.latitude, self.longitude, other.latitude, other.longitude)
        projected = self.y_km is not None and other.y_km is not None
        if not projected and (self.latitude is not None or other.latitude is not None):
            return False
        return all(_same_labels(self.labels(axis), other.labels(axis)) for axis in (0, 1))

    def areas(self) -> np.ndarray:
        """Cell areas relative to their mean, in canonical order."""
        areas = np.ones(self.shape)
        if len(self.dims) == 1:
            return areas
        if self.latitude is not None and self.longitude is not None:
            areas = areas * sphere.areas(self.latitude, self.longitude)
        elif self.y_km is not None and self.x_km is not None:
            areas = np.outer(sphere.widths(self.y_km), sphere.widths(self.x_km))
        return areas / areas.mean() if areas.any() else np.ones(self.shape)

    def crop(self, box: tuple[float, float, float, float]) -> "Grid":
        """The rows and columns that have a cell within west, south, east, north."""
        return self.part(*(self._on_map(box) if self.latitude is None else self._on_globe(box)))

    def part(self, rows: np.ndarray, columns: np.ndarray) -> "Grid":
        """The grid of these canonical rows and columns."""
        rows, columns = np.sort(self.rows[rows]), np.sort(self.columns[columns])
        kept = dict(zip(self.dims, (rows, columns)[-len(self.dims) :], strict=True))
        coords = self.coords.isel(kept, missing_dims="ignore")
        part = Grid.from_coords(coords, {dim: len(index) for dim, index in kept.items()})
        shape = self.shape
        if part.dims != self.dims:
            rows, columns, shape = columns, rows, (shape[1], shape[0])
        return replace(part, cut_from=Subgrid(shape, rows[part.rows], columns[part.columns]))

    def _on_globe(self, box: tuple[float, float, float, float]) -> tuple[np.ndarray, np.ndarray]:
        assert self.latitude is not None and self.longitude is not None
        inside = np.broadcast_to(sphere.within(self.latitude, self.longitude, box), self.shape)
        if not inside.any():
            raise InputError(
                f"no cell lies in the box {' '.join(f'{edge:g}' for edge in box)}; give WEST SOUTH "
                f"EAST NORTH within {np.nanmin(self.longitude):g} {np.nanmin(self.latitude):g} "
                f"{np.nanmax(self.longitude):g} {np.nanmax(self.latitude):g}"
            )
        rows, columns = np.flatnonzero(inside.any(1)), np.flatnonzero(inside.any(0))
        if min(self.latitude.shape) > 1:
            rows, columns = (np.arange(found[0], found[-1] + 1) for found in (rows, columns))
        return rows, columns

    def _on_map(self, box: tuple[float, float, float, float]) -> tuple[np.ndarray, np.ndarray]:
        """Projecting the box spares finding the latitude and longitude of every cell."""
        y, x = self.y_km, self.x_km
        if y is None or x is None or not (edges := box_in_km(mapping_of(self.coords), box)):
            raise InputError("a box needs latitudes and longitudes, and the input has none")
        rows = np.flatnonzero((y >= edges[1]) & (y <= edges[3]))
        columns = np.flatnonzero((x >= edges[0]) & (x <= edges[2]))
        if not (len(rows) and len(columns)):
            raise InputError(
                f"no cell lies in the box {' '.join(f'{edge:g}' for edge in box)}; give WEST SOUTH "
                "EAST NORTH in degrees, also on a projected grid"
            )
        return rows, columns


def _is_time(name: Hashable, coord: xr.Variable) -> bool:
    return coord.dtype.kind in "Mm" or role_of(str(name), coord.attrs) == "time"


def _rows_first(coords: xr.Dataset, dims: tuple[str, ...]) -> tuple[str, ...]:
    first, second = (
        role_of(dim, coords.variables[dim].attrs if dim in coords.variables else {}) for dim in dims
    )
    swap = first in ("x", "longitude") or second in ("y", "latitude")
    return dims[::-1] if swap else dims


def _labels(coords: xr.Dataset, dim: str) -> np.ndarray | None:
    if dim not in coords.variables:
        return None
    values = coords.variables[dim].values
    if values.dtype.kind not in "fiu":
        return values.astype(str)
    return values if np.isfinite(values).all() else None


def _ascending(coords: xr.Dataset, dim: str, size: int) -> np.ndarray:
    labels = _labels(coords, dim)
    return np.arange(size) if labels is None else np.argsort(labels, kind="stable")


def _km(coords: xr.Dataset, dim: str, order: np.ndarray) -> np.ndarray | None:
    labels = _labels(coords, dim)
    if labels is None or labels.dtype.kind == "U":
        return None
    attrs = coords.variables[dim].attrs
    factor = KM_PER_UNIT.get(text_of(attrs, "units"), attrs.get(KM_PER_RADIAN))
    return None if factor is None else cell_centres(labels[order].astype(float), attrs) * factor


def _same_labels(ours: np.ndarray | None, theirs: np.ndarray | None) -> bool:
    if ours is None or theirs is None:
        return True
    if "U" in (ours.dtype.kind, theirs.dtype.kind):
        return np.array_equal(ours.astype(str), theirs.astype(str))
    return bool(np.abs(ours.astype(float) - theirs).max() <= label_tolerance(ours))


def label_tolerance(labels: np.ndarray) -> float:
    labels = labels.astype(float)
    return sphere.tolerance(labels, 3e-7 * np.abs(labels).max())


def _spread(coord: xr.Variable, dims: tuple[str, ...]) -> np.ndarray:
    """As a 2-D array, of length one along a dimension that it does not vary along."""
    values = cell_centres(coord.values.astype(float), coord.attrs)
    if coord.ndim == 1:
        return values[:, None] if coord.dims[0] == dims[0] else values[None, :]
    values = values if coord.dims == dims else values.T
    if (values == values[:, :1]).all() and values.shape[1] > 1:
        return values[:, :1]
    return values[:1] if (values == values[:1]).all() else values


def _stations(
    coords: xr.Dataset,
    sizes: dict[str, int],
    latitude: xr.Variable | None,
    longitude: xr.Variable | None,
) -> Grid:
    ((dim, size),) = sizes.items()
    order, row = _ascending(coords, dim, size), np.zeros(1, np.intp)
    if latitude is None or longitude is None:
        return Grid((dim,), coords, row, order)
    north, east = latitude.values.astype(float), sphere.continuous(longitude.values.astype(float))
    order = order[np.lexsort((sphere.ranks(north[order]), sphere.ranks(east[order])))]
    return Grid((dim,), coords, row, order, north[None, order], east[None, order])


def _on_sphere(grid: Grid, latitude: np.ndarray, longitude: np.ndarray) -> Grid:
    """Order a grid by its positions, given in the order of `grid.coords`."""
    if grid.y_km is None and sphere.runs_sideways(latitude, longitude):
        grid = replace(grid, dims=grid.dims[::-1], rows=grid.columns, columns=grid.rows)
        latitude, longitude = latitude.T, longitude.T
    height, width = grid.shape
    if latitude.shape == (height, 1) and longitude.shape == (1, width):
        if not (np.isfinite(latitude).all() and np.isfinite(longitude).all()):
            raise InputError("some latitudes or longitudes are missing; repair the coordinates")
        rows = np.argsort(latitude[:, 0], kind="stable")
        columns, east, periodic = sphere.eastward(longitude[0])
        if (np.diff(latitude[rows, 0]) == 0).any() or (np.diff(east) == 0).any():
            raise InputError("a latitude or longitude occurs twice; repair the coordinates")
        if grid.y_km is None or (
            np.array_equal(rows, grid.rows) and np.array_equal(columns, grid.columns)
        ):
            return replace(
                grid,
                rows=rows,
                columns=columns,
                latitude=latitude[rows],
                longitude=east[None],
                periodic=periodic,
            )
    latitude, longitude = (np.broadcast_to(a, grid.shape) for a in (latitude, longitude))
    rows, columns = grid.rows, grid.columns
    if grid.y_km is None:
        rows = np.arange(height)[:: -1 if sphere.mean_step(latitude, 0) < 0 else 1]
        columns = np.arange(width)[:: -1 if sphere.mean_step(longitude, 1) < 0 else 1]
    cells = np.ix_(rows, columns)
    east = sphere.continuous(longitude[cells])
    return replace(grid, rows=rows, columns=columns, latitude=latitude[cells], longitude=east)
