"""Where the cells of one grid lie among those of any other."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xdineof.conventions.longitudes import east_of, wrapped
from xdineof.errors import InputError
from xdineof.reading.grid.alignment import locate
from xdineof.reading.grid.grid import Grid
from xdineof_tasks.resampling import Positions

SNAP = 0.02
"""In cells: positions that differ by less are the same but for rounding."""
BEYOND = 1.5
"""In cells: how far past its last centre a source may still give values."""
WIDEST = 3
"""Times the usual width. Near a pole, a cell would otherwise span a whole circle of the source."""
_CELLS_AT_ONCE = 250_000


@dataclass(frozen=True, eq=False)
class Placing:
    """Both grids are in canonical order."""

    rows: Positions
    columns: Positions

    @property
    def overlaps(self) -> bool:
        rows, columns = np.isfinite(self.rows.centres), np.isfinite(self.columns.centres)
        if rows.shape[1] == columns.shape[0] == 1:
            return bool(rows.any() and columns.any())
        return bool((rows & columns).any())


def place(wanted: Grid, source: Grid) -> Placing:
    """Raises `InputError`, with the end of a sentence on the source, if nothing relates them."""
    height, width = wanted.shape
    if wanted.matches(source) and _comparable(wanted, source):
        return _exactly(np.arange(height)[:, None], np.arange(width)[None])
    centres = _centres(wanted, source) if min(source.shape) > 1 else None
    if centres is None:
        return _by_cell(wanted, source)
    periods = None, source.shape[1] if source.periodic else None
    found = [
        _with_widths(own, size, period, points=len(wanted.dims) == 1)
        for own, size, period in zip(centres, source.shape, periods, strict=True)
    ]
    placing = Placing(*found)
    # Neighbours that merely touch do not overlap, although values would reach across.
    within = [
        Positions(np.where(abs(own.centres - (size - 1) / 2) < size / 2, 0, np.nan), own.widths)
        for own, size in zip(found, source.shape, strict=True)
    ]
    return placing if Placing(*within).overlaps else _exactly(*np.full((2, 1, 1), np.nan))


def _comparable(wanted: Grid, source: Grid) -> bool:
    """Whether both have coordinates of one kind."""
    if wanted.latitude is not None and source.latitude is not None:
        return True
    if (wanted.y_km is None) != (source.y_km is None):
        return False
    if wanted.y_km is None and (wanted.latitude is None) != (source.latitude is None):
        return False
    labels = [grid.labels(axis) for grid in (wanted, source) for axis in (0, 1)]
    ours, theirs = _projection(wanted), _projection(source)
    same = all(np.array_equal(ours[key], theirs[key]) for key in ours.keys() & theirs.keys())
    return same and all(own is not None and own.dtype.kind != "U" for own in labels)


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
    return Placing(*(Positions(own.astype(float), np.ones(own.shape)) for own in (rows, columns)))


def _by_cell(wanted: Grid, source: Grid) -> Placing:
    if _projection(wanted) and _projection(source) and not _comparable(wanted, source):
        raise InputError("is in another projection; give both latitudes and longitudes")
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


def _centres(wanted: Grid, source: Grid) -> tuple[np.ndarray, np.ndarray] | None:
    if not _comparable(wanted, source):
        return None
    if wanted.latitude is None or source.latitude is None:
        rows, columns = (
            _along(np.asarray(wanted.labels(axis), float), np.asarray(source.labels(axis), float))
            for axis in (0, 1)
        )
        return (rows[:, None], columns[None]) if len(wanted.dims) == 2 else None
    assert wanted.longitude is not None and source.longitude is not None
    if source.latitude.shape[1] > 1 or len(source.longitude) > 1:
        return _on_curved_grid(wanted, source)
    axis = source.longitude[0]
    east = (start := (axis[0] + axis[-1]) / 2 - 180) + east_of(wanted.longitude, start)
    return _along(wanted.latitude, source.latitude[:, 0]), _along(east, axis)


def _along(wanted: np.ndarray, axis: np.ndarray) -> np.ndarray:
    """Places on an axis, which goes on at its ends as it began."""
    order, far = np.argsort(axis), 1e6
    axis = axis[order]
    ends = axis[0] - far * (axis[1] - axis[0]), axis[-1] + far * (axis[-1] - axis[-2])
    before, after = (
        order[0] - far * (order[1] - order[0]),
        order[-1] + far * (order[-1] - order[-2]),
    )
    return np.interp(wanted, np.r_[ends[0], axis, ends[1]], np.r_[before, order, after])


def _points(grid: Grid, rows: slice = slice(None)) -> np.ndarray:
    """(row, column, 3), on the unit sphere."""
    north, east = (
        np.radians(np.broadcast_to(np.asarray(own), grid.shape)[rows])
        for own in (grid.latitude, grid.longitude)
    )
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], -1)


def _on_curved_grid(wanted: Grid, source: Grid) -> tuple[np.ndarray, np.ndarray]:
    """From the nearest of the source's cells, along the directions that its axes have there."""
    from scipy.spatial import KDTree

    points = _points(source)
    known = np.argwhere(np.isfinite(points).all(axis=-1))
    tree = KDTree(points[*known.T], balanced_tree=False)
    found = np.full((*wanted.shape, 2), np.nan)
    step = max(_CELLS_AT_ONCE // wanted.shape[1], 1)
    for start in range(0, wanted.shape[0], step):
        ours = _points(wanted, slice(start, start + step))
        placed = np.isfinite(ours).all(axis=-1)
        cells = known[tree.query(ours[placed])[1]]
        up, along = (_direction(points, cells, axis) for axis in (0, 1))
        offset, normal = ours[placed] - points[*cells.T], np.cross(up, along)
        with np.errstate(invalid="ignore", divide="ignore"):
            normal /= np.vecdot(normal, normal)[:, None]
            shift = np.vecdot([np.cross(offset, along), np.cross(up, offset)], normal).T
        # The far side of the globe also lies straight below a cell.
        size = np.linalg.norm(up, axis=-1) + np.linalg.norm(along, axis=-1)
        shift[~(np.linalg.norm(offset, axis=-1) <= 2 * BEYOND * size)] = np.nan
        found[start : start + step][placed] = cells + shift
    return found[..., 0], found[..., 1]


def _direction(points: np.ndarray, cells: np.ndarray, axis: int) -> np.ndarray:
    """The step from one cell to the next, from whichever neighbours have positions."""
    steps = []
    for side in (-1, 1):
        beside = cells.copy()
        beside[:, axis] = (cells[:, axis] + side).clip(0, points.shape[axis] - 1)
        step = side * (points[*beside.T] - points[*cells.T])
        steps.append(np.where((beside == cells).all(axis=1)[:, None], np.nan, step))
    before, after = steps
    return np.where(
        np.isnan(before), after, np.where(np.isnan(after), before, (before + after) / 2)
    )


def _with_widths(centres: np.ndarray, size: int, period: int | None, points: bool) -> Positions:
    squares = np.zeros(centres.shape)
    for axis in (0, 1):
        if centres.shape[axis] > 1 and not points:
            steps = np.diff(centres, axis=axis)
            steps = abs(wrapped(steps * 360 / period) * period / 360 if period else steps)
            ends = steps.take([0], axis), steps.take([-1], axis)
            before = np.concatenate([ends[0], steps], axis)
            after = np.concatenate([steps, ends[1]], axis)
            # The lesser, so that a cell beside a break in the grid does not span the break.
            squares += np.nan_to_num(np.fmin(before, after)) ** 2
    widths = np.sqrt(squares)
    inside = abs(centres - (size - 1) / 2) < (size - 1) / 2 + np.maximum(BEYOND, widths / 2)
    if inside.any() and min(centres.shape) > 1:
        widths = widths.clip(max=WIDEST * max(np.median(widths[inside]), 1))
    whole = np.rint(centres)
    if (abs(centres - whole) < SNAP)[inside].all() and (abs(widths - 1) < 2 * SNAP)[inside].all():
        centres, widths = whole, np.ones(centres.shape)
    return Positions(np.where(inside, centres, np.nan), widths)
