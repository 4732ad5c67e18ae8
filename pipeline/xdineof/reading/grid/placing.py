"""Where the cells of one grid lie among those of any other."""

from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import numpy as np

from xdineof.conventions import projections
from xdineof.conventions.longitudes import east_of, wrapped
from xdineof.errors import InputError
from xdineof.reading.grid.alignment import locate
from xdineof.reading.grid.curvilinear import place_among
from xdineof.reading.grid.grid import Grid
from xdineof_tasks.resampling import Positions

SNAP = 0.02
"""In cells: positions that differ by less are the same but for rounding."""
BEYOND = 1.5
"""In cells: how far past its last centre a source may still give values."""
WIDEST = 3
"""Times the usual width. Near a pole, a cell would otherwise span a whole circle of the source."""
MOST_NODES = 512
"""Along each axis, where positions vary along both. Tasks interpolate between the nodes."""

Pair = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Placing:
    """Both grids are in canonical order."""

    rows: Positions
    columns: Positions
    nodes: Pair | None = None
    """The rows and columns that the positions are of, if not of all."""

    @property
    def overlaps(self) -> bool:
        rows, columns = np.isfinite(self.rows.centres), np.isfinite(self.columns.centres)
        if rows.shape[1] == columns.shape[0] == 1:
            return bool(rows.any() and columns.any())
        return bool((rows & columns).any())

    def covered(self, shape: tuple[int, int]) -> list[np.ndarray]:
        """The rows and the columns of a source of this shape that the cells lie on."""
        spacing = max(np.diff(own).max(initial=1) for own in self.nodes) if self.nodes else 1
        found = []
        for positions, size in zip((self.rows, self.columns), shape, strict=True):
            centres, widths = (own[np.isfinite(positions.centres)] for own in positions)
            half = ((2 * spacing - 1) * widths - SNAP).clip(0) / 2
            starts, stops = (
                np.bincount(np.rint(edge).clip(0, size).astype(int), minlength=size + 1)
                for edge in (centres - half, centres + half + 1)
            )
            found.append(np.flatnonzero(np.cumsum(starts - stops)))
        return found


def place(wanted: Grid, source: Grid) -> Placing:
    """Raises `InputError`, with the end of a sentence on the source, if nothing relates them."""
    every = np.arange(wanted.shape[0]), np.arange(wanted.shape[1])
    geographic = wanted.latitude is not None and source.latitude is not None
    labelled = not geographic and _same_axes(wanted, source)
    if (geographic or labelled) and wanted.matches(source):
        return _exactly(every[0][:, None], every[1][None])
    points, nodes, centres = len(wanted.dims) == 1, every, None
    if min(source.shape) > 1 and labelled and not points:
        y, x = (_along(wanted.labels(axis), source.labels(axis)) for axis in (0, 1))
        centres = y[:, None], x[None]
    elif min(source.shape) > 1:
        if not (points or (_is_rectilinear(wanted) and _is_rectilinear(source))):
            nodes = _nodes(wanted.shape[0]), _nodes(wanted.shape[1])
        centres = _on_globe(wanted, source, nodes)
    if centres is None:
        return _by_cell(wanted, source)
    periods = None, source.shape[1] if source.periodic else None
    rows, columns = (
        _with_widths(own, size, period, None if points else nodes)
        for own, size, period in zip(centres, source.shape, periods, strict=True)
    )
    # Neighbours that merely touch do not overlap, although values would reach across.
    within = [
        Positions(np.where(abs(own.centres - (size - 1) / 2) < size / 2, 0, np.nan), own.widths)
        for own, size in zip((rows, columns), source.shape, strict=True)
    ]
    if not Placing(within[0], within[1]).overlaps:
        return _exactly(*np.full((2, 1, 1), np.nan))
    return Placing(rows, columns, None if tuple(map(len, nodes)) == wanted.shape else nodes)


def _nodes(size: int) -> np.ndarray:
    return np.linspace(0, size - 1, min(size, MOST_NODES)).round().astype(int)


def _is_rectilinear(grid: Grid) -> bool:
    north, east = grid.latitude, grid.longitude
    return north is not None and east is not None and north.shape[1] == len(east) == 1


def _same_axes(wanted: Grid, source: Grid) -> bool:
    """Whether the rows and columns of both have numbers of one kind."""
    if (wanted.y_km is None) != (source.y_km is None) or _other_projection(wanted, source):
        return False
    if wanted.y_km is None and (wanted.latitude is None) != (source.latitude is None):
        return False
    labels = [grid.labels(axis) for grid in (wanted, source) for axis in (0, 1)]
    numbers = [own for own in labels if own is not None and own.dtype.kind != "U"]
    if len(numbers) < len(labels):
        return False
    # Rows and columns that are merely counted say nothing of where a grid of another size lies.
    counted = all(own[0] in (0, 1) and (np.diff(own) == 1).all() for own in numbers)
    return not counted or wanted.y_km is not None or wanted.shape == source.shape


def _other_projection(wanted: Grid, source: Grid) -> bool:
    if projections.other_projection(wanted.coords, source.coords):
        return True
    ours, theirs = _projection(wanted), _projection(source)
    return not all(np.array_equal(ours[key], theirs[key]) for key in ours.keys() & theirs.keys())


def _projection(grid: Grid) -> dict[str, Any]:
    """Its name and numbers. Texts such as WKT spell one projection in many ways."""
    return {
        key: value if isinstance(value, str) else np.float32(value)
        for coord in grid.coords.variables.values()
        if "grid_mapping_name" in coord.attrs
        for key, value in coord.attrs.items()
        if key == "grid_mapping_name" or not isinstance(value, str)
    }


def _exactly(rows: np.ndarray, columns: np.ndarray) -> Placing:
    y, x = (Positions(own.astype(float), np.ones(own.shape)) for own in (rows, columns))
    return Placing(y, x)


def _by_cell(wanted: Grid, source: Grid) -> Placing:
    mapped = any(g.latitude is None and _projection(g) for g in (wanted, source))
    has_no_place = any(
        g.latitude is None and g.y_km is None and not _projection(g) for g in (wanted, source)
    )
    if _other_projection(wanted, source) or (
        mapped and not has_no_place and (wanted.y_km is None) != (source.y_km is None)
    ):
        remedy = "" if find_spec("pyproj") else ", or install the extra xdineof[geotiff]"
        raise InputError(f"is in another projection; give both latitudes and longitudes{remedy}")
    if not (found := locate(wanted, source)):
        raise InputError(
            "is on other cells, with no coordinates that relate them to the input's; give both "
            "latitudes and longitudes, or regrid it"
        )
    dims, cells = found
    rows, columns = cells.rows[:, None], cells.columns[None]
    if dims != source.dims:
        rows, columns = columns, rows
    return _exactly(np.argsort(source.rows)[rows], np.argsort(source.columns)[columns])


def degrees_at(grid: Grid, nodes: Pair) -> Pair | None:
    """The latitudes and longitudes of these rows and columns."""
    if grid.latitude is None or grid.longitude is None:
        if not (projection := grid.projection()) or grid.y_km is None or grid.x_km is None:
            return None
        return projection.to_degrees(grid.y_km[nodes[0], None], grid.x_km[nodes[1]])
    if tuple(map(len, nodes)) == grid.shape:
        return grid.latitude, grid.longitude
    north, east = np.broadcast_arrays(grid.latitude, grid.longitude)
    return north[np.ix_(*nodes)], east[np.ix_(*nodes)]


def _on_globe(wanted: Grid, source: Grid, nodes: Pair) -> Pair | None:
    if not (degrees := degrees_at(wanted, nodes)):
        return None
    north, east = degrees
    if source.latitude is None or source.longitude is None:
        if not (projection := source.projection()):
            return None
        y, x = projection.to_km(north, east)
        return _along(y, source.y_km), _along(x, source.x_km)
    if not _is_rectilinear(source):
        theirs = np.broadcast_arrays(source.latitude, source.longitude)
        return place_among(*np.broadcast_arrays(north, east), *theirs)
    axis = source.longitude[0]
    start = (axis[0] + axis[-1]) / 2 - 180
    return _along(north, source.latitude[:, 0]), _along(start + east_of(east, start), axis)


def _along(wanted: Any, axis: Any) -> np.ndarray:
    """Places on an axis, which goes on past its ends with the steps that it has there."""
    order = np.argsort(axis)

    def extended(values: np.ndarray) -> np.ndarray:
        ends = values[[0, -1]] + 1e6 * (values[[0, -1]] - values[[1, -2]])
        return np.r_[ends[0], values, ends[1]]

    return np.interp(wanted, extended(axis[order].astype(float)), extended(order))


def _with_widths(
    centres: np.ndarray, size: int, period: int | None, nodes: Pair | None
) -> Positions:
    """Stations have no `nodes`, and no width."""
    squares = np.zeros(centres.shape)
    for axis, own in enumerate(nodes or ()):
        if centres.shape[axis] > 1:
            steps = np.diff(centres, axis=axis)
            steps = abs(wrapped(steps * 360 / period) * period / 360 if period else steps)
            steps /= np.expand_dims(np.diff(own), 1 - axis)
            before = np.concatenate([steps.take([0], axis), steps], axis)
            after = np.concatenate([steps, steps.take([-1], axis)], axis)
            # The lesser, so that a cell beside a break in the grid does not span the break.
            squares += np.nan_to_num(np.fmin(before, after)) ** 2
    widths = np.sqrt(squares)
    if (widths > 0).any() and min(centres.shape) > 1:
        widths = widths.clip(max=WIDEST * max(np.median(widths[widths > 0]), 1))
    inside = abs(centres - (size - 1) / 2) < (size - 1) / 2 + np.maximum(BEYOND, widths / 2)
    whole = np.rint(centres)
    if (abs(centres - whole) < SNAP)[inside].all() and (abs(widths - 1) < 2 * SNAP)[inside].all():
        centres, widths = whole, np.ones(centres.shape)
    return Positions(np.where(inside, centres, np.nan), widths)
