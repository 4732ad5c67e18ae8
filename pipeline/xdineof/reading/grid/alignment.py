"""Finding the cells of one grid in another that covers it."""

from collections.abc import Callable

import numpy as np

from xdineof.conventions.longitudes import ROUNDING, east_of, wrapped
from xdineof.conventions.projections import other_projection
from xdineof.reading.grid import sphere
from xdineof.reading.grid.grid import Grid, Subgrid, label_tolerance

Cells = tuple[np.ndarray, np.ndarray]


def locate(wanted: Grid, within: Grid) -> tuple[tuple[str, ...], Subgrid] | None:
    """The dimensions of `within`, and the indices along them of the canonical cells of `wanted`."""
    if len(wanted.dims) != len(within.dims) or other_projection(wanted.coords, within.coords):
        return None
    if wanted.latitude is not None and within.latitude is not None:
        cells = _by_position(wanted, within)
    elif _labelled(wanted) and _labelled(within):
        cells = _by_labels(wanted, within, Grid.labels)
        if not cells and (wanted.y_km is None) != (within.y_km is None):
            # Arithmetic in xarray may leave a mask the axes of its data, but not their units.
            cells = _by_labels(wanted, within, Grid.written_labels)
    else:
        return _by_storage(wanted, within)
    if cells is None:
        return None
    return within.dims, Subgrid(within.shape, within.rows[cells[0]], within.columns[cells[1]])


def _indices(
    wanted: np.ndarray, among: np.ndarray, tolerance: float, circular: bool = False
) -> np.ndarray | None:
    """The index in `among` of each wanted value, unless one is not there."""
    wanted, among = wanted.astype(float), among.astype(float)
    if circular:
        start = wanted.min() - 2 * tolerance
        wanted, among = east_of(wanted, start), east_of(among, start)
    order = np.argsort(among, kind="stable")
    found = order[np.searchsorted(among[order], wanted - tolerance).clip(max=len(among) - 1)]
    return found if (np.abs(among[found] - wanted) <= tolerance).all() else None


def _labelled(grid: Grid) -> bool:
    return grid.labels(0) is not None and grid.labels(1) is not None


def _by_labels(
    wanted: Grid, within: Grid, labels: Callable[[Grid, int], np.ndarray | None]
) -> Cells | None:
    found = []
    for axis in (0, 1):
        ours, theirs = labels(wanted, axis), labels(within, axis)
        assert ours is not None and theirs is not None
        if np.array_equal(ours, theirs):
            found.append(np.arange(len(ours)))
        elif "U" in (ours.dtype.kind, theirs.dtype.kind):
            index = {label: i for i, label in enumerate(theirs.astype(str))}
            if not set(ours.astype(str)) <= set(index):
                return None
            found.append(np.array([index[label] for label in ours.astype(str)]))
        elif (indices := _indices(ours, theirs, label_tolerance(ours))) is not None:
            found.append(indices)
        else:
            return None
    return found[0], found[1]


def _by_storage(wanted: Grid, within: Grid) -> tuple[tuple[str, ...], Subgrid] | None:
    """Without coordinates to compare, both must have been saved the same way."""
    subgrid, dims, shape = wanted.subgrid, within.dims, within.shape
    turned = dims[::-1] == wanted.dims or (shape != subgrid.shape and dims != wanted.dims)
    if turned and len(dims) == 2:
        dims, shape = dims[::-1], (shape[1], shape[0])
    if shape == subgrid.shape:
        return dims, subgrid
    return (dims, Subgrid(shape, wanted.rows, wanted.columns)) if shape == wanted.shape else None


def _by_position(wanted: Grid, within: Grid) -> Cells | None:
    if wanted.matches(within):
        return np.arange(wanted.shape[0]), np.arange(wanted.shape[1])
    north, east, all_north, all_east = (
        np.asarray(a) for grid in (wanted, within) for a in (grid.latitude, grid.longitude)
    )
    if len(wanted.dims) == 1:
        return _stations(north[0], east[0], all_north[0], all_east[0])
    if north.shape[1] == all_north.shape[1] == 1 and len(east) == len(all_east) == 1:
        rows = _indices(north[:, 0], all_north[:, 0], sphere.tolerance(north))
        columns = _indices(east[0], all_east[0], sphere.tolerance(east), circular=True)
        return None if rows is None or columns is None else (rows, columns)

    north, east = (np.broadcast_to(a, wanted.shape) for a in (north, east))
    all_north, all_east = (np.broadcast_to(a, within.shape) for a in (all_north, all_east))
    anchor = np.unravel_index(np.argmax(np.isfinite(north + east)), north.shape)
    distance = np.abs(all_north - north[anchor]) + np.abs(wrapped(all_east - east[anchor]))
    row, column = np.unravel_index(np.argmin(np.nan_to_num(distance, nan=np.inf)), distance.shape)
    for up, along in ((1, 1), (1, -1), (-1, 1), (-1, -1)):
        rows = row + up * (np.arange(wanted.shape[0]) - anchor[0])
        columns = column + along * (np.arange(wanted.shape[1]) - anchor[1])
        if all(
            i.min() >= 0 and i.max() < n for i, n in zip((rows, columns), within.shape, strict=True)
        ):
            cells = np.ix_(rows, columns)
            if sphere.coincide(north, east, all_north[cells], all_east[cells]):
                return rows, columns
    return None


def _stations(
    north: np.ndarray, east: np.ndarray, all_north: np.ndarray, all_east: np.ndarray
) -> Cells | None:
    order = np.argsort(all_north, kind="stable")
    bounds = np.searchsorted(all_north[order], [north - ROUNDING, north + ROUNDING])
    columns = []
    for longitude, first, last in zip(east, *bounds, strict=True):
        near = order[first:last]
        near = near[np.abs(wrapped(all_east[near] - longitude)) <= ROUNDING]
        if len(near) != 1:
            return None
        columns.append(near[0])
    return np.zeros(1, np.intp), np.array(columns)
