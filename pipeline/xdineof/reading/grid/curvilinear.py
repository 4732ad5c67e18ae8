"""Where points lie among the cells of a grid that has 2-D latitudes and longitudes."""

import numpy as np

from xdineof.conventions.longitudes import east_of

REACH = 3
"""In cells: how far from the nearest one a point is still placed."""
_SAMPLED_SIDE = 200


def place_among(
    north: np.ndarray, east: np.ndarray, all_north: np.ndarray, all_east: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Rows and columns with fractions: from the nearest cell, along the axes that it has there."""
    from scipy.spatial import KDTree

    ours = _points(north, east)
    placed, found = np.isfinite(ours).all(axis=-1), np.full((*north.shape, 2), np.nan)
    near = _near(north[placed], east[placed], all_north, all_east) if placed.any() else None
    if near is not None and near.any():
        known = np.argwhere(near)
        tree = KDTree(_points(all_north[near], all_east[near]), balanced_tree=False)
        cells = known[tree.query(ours[placed])[1]]
        up, along = (_direction(all_north, all_east, cells, axis) for axis in (0, 1))
        offset = ours[placed] - _points(all_north[*cells.T], all_east[*cells.T])
        normal = np.cross(up, along)
        with np.errstate(invalid="ignore", divide="ignore"):
            normal /= np.vecdot(normal, normal)[:, None]
            shift = np.vecdot([np.cross(offset, along), np.cross(up, offset)], normal).T
        # The far side of the globe also lies straight below a cell.
        size = np.linalg.norm(up, axis=-1) + np.linalg.norm(along, axis=-1)
        shift[~(np.linalg.norm(offset, axis=-1) <= REACH * size)] = np.nan
        found[placed] = cells + shift
    return found[..., 0], found[..., 1]


def _points(north: np.ndarray, east: np.ndarray) -> np.ndarray:
    """On the unit sphere, along a new last axis."""
    north, east = np.radians(north), np.radians(east)
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], -1)


def _near(
    north: np.ndarray, east: np.ndarray, all_north: np.ndarray, all_east: np.ndarray
) -> np.ndarray:
    """The cells in a box around the points, since a tree of a whole disk would be large."""
    lines = [np.arange(0, size, size // _SAMPLED_SIDE + 1) for size in all_north.shape]
    sample = np.stack(np.meshgrid(*lines), -1).reshape(-1, 2)
    steps = [np.linalg.norm(_direction(all_north, all_east, sample, a), axis=-1) for a in (0, 1)]
    margin = REACH * np.degrees(np.fmax.reduce(steps, axis=None, initial=0))
    near = (all_north >= north.min() - margin) & (all_north <= north.max() + margin)
    margin /= np.cos(np.radians(min(abs(north).max() + margin, 89.9)))
    near[near] = east_of(all_east[near], east.min() - margin) <= np.ptp(east) + 2 * margin
    return near


def _direction(north: np.ndarray, east: np.ndarray, cells: np.ndarray, axis: int) -> np.ndarray:
    """The step from one cell to the next, from whichever neighbours have positions."""
    steps, own = [], _points(north[*cells.T], east[*cells.T])
    for side in (-1, 1):
        beside = cells.copy()
        beside[:, axis] = (cells[:, axis] + side).clip(0, north.shape[axis] - 1)
        step = side * (_points(north[*beside.T], east[*beside.T]) - own)
        steps.append(np.where((beside == cells).all(axis=1)[:, None], np.nan, step))
    before, after = steps
    both = np.where(np.isnan(after), before, (before + after) / 2)
    return np.where(np.isnan(before), after, both)
