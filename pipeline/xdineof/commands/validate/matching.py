"""The image and the cell that each point belongs to. An index of -1 means none."""

from typing import NamedTuple

import numpy as np

from xdineof.conventions.calendars import DAY, Date
from xdineof.conventions.longitudes import east_of
from xdineof.conventions.times import SECOND, nearest
from xdineof.errors import InputError
from xdineof.reading import Grid, TimeAxis
from xdineof.reading.grid import sphere
from xdineof.reading.points.cells import tidy
from xdineof.reading.points.dates import date_of

EARTH_RADIUS_KM = 6371.0
STATION_REACH_KM = 1.0


class Timing(NamedTuple):
    image: np.ndarray
    gap: np.ndarray
    """Days to the nearest image."""
    refusals: dict[str, np.ndarray]
    """The points without an image, by the reason."""


def _months(time: TimeAxis, step: float) -> np.ndarray | None:
    """The start and end of each image's month, if the images are monthly."""
    if time.calendar is None or not 28 <= step <= 31:
        return None
    months = [Date(*date_of(day, time.calendar)[:2]) for day in time.days]
    if len(set(months)) < len(months):
        return None
    return np.array([(m.start(time.calendar), m.end(time.calendar) + 1) for m in months]).T / DAY


def images(time: TimeAxis, days: np.ndarray, slack: np.ndarray, max_gap: float | None) -> Timing:
    """The nearest image within `max_gap`. By default, within half a step or the same month."""
    ours = time.days
    step = float(np.median(np.diff(ours))) if len(ours) > 1 else 1.0
    days = np.where(np.isfinite(days), days, 1e300)
    months = _months(time, step) if max_gap is None else None
    if months is not None:
        image = (np.searchsorted(months[0], days, "right") - 1).clip(0)
        near = (days >= months[0, image]) & (days < months[1, image])
    else:
        image = nearest(days, ours, tie=1e-3 * SECOND, later_on_ties=True)
        distance = abs(days - ours[image])
        if max_gap is None:
            # At the edge of a gap the same rule keeps out the neighbouring day.
            edge = (distance > step / 2 - 1e-3 * SECOND) & (step == 1) & bool(time.calendar)
            near = distance <= step / 2 + 1e-3 * SECOND
            near &= ~edge | (np.floor(ours[image]) == np.floor(days))
        else:
            near = distance <= max_gap + slack + 1e-3 * SECOND
    vague = near & (2 * slack > 1.5 * step) & (max_gap is None)
    between = ~near & (days > ours[0]) & (days < ours[-1])
    refusals = {"outside_period": ~near & ~between, "between_images": between, "vague_time": vague}
    gap = np.maximum(abs(days - ours[image]) - slack, 0)
    return Timing(np.where(near & ~vague, image, -1), gap, refusals)


def cells(
    grid: Grid, positions: list[np.ndarray], reach_km: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """The canonical row and column of the cell that holds each point."""
    if grid.latitude is None or grid.longitude is None:
        found = [_by_label(grid, axis, positions[axis]) for axis in range(-len(grid.dims), 0)]
        row, column = found if len(found) == 2 else (np.zeros_like(found[0]), found[0])
    else:
        north, east = (np.nan_to_num(p.astype(float), posinf=0, neginf=0) for p in positions)
        if len(grid.dims) == 2 and grid.latitude.shape[1] == len(grid.longitude) == 1:
            rows, columns = grid.latitude[:, 0], grid.longitude[0]
            row = along(rows, north, np.ptp(columns[:2]))
            column = along(columns, east, np.ptp(rows[:2]), circular=True)
        else:
            row, column = _on_mesh(grid, _vectors(north, east))
        if limit := reach_km or (STATION_REACH_KM if len(grid.dims) == 1 else None):
            chords = np.linalg.norm(_centres(grid, row, column) - _vectors(north, east), axis=-1)
            row = np.where(chords * EARTH_RADIUS_KM <= limit, row, -1)
        row = np.where(abs(north) <= 90, row, -1)
    inside = (row >= 0) & (column >= 0)
    return np.where(inside, row, -1), np.where(inside, column, -1)


def projected_cells(
    grid: Grid, degrees: list[np.ndarray], reach_km: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """`cells` for latitudes and longitudes, on a grid that has a projection in their place."""
    if not (projection := grid.projection()) or grid.y_km is None or grid.x_km is None:
        raise InputError("one of the results has no projection; give the points as its x and y")
    y, x = projection.to_km(*(axis.astype(float) for axis in degrees))
    row, column = along(grid.y_km, y, 0), along(grid.x_km, x, 0)
    near = np.hypot(grid.y_km[row] - y, grid.x_km[column] - x) <= (reach_km or np.inf)
    inside = (row >= 0) & (column >= 0) & near
    return np.where(inside, row, -1), np.where(inside, column, -1)


def along(
    centres: np.ndarray, wanted: np.ndarray, lone_width: float, circular: bool = False
) -> np.ndarray:
    """Cells meet midway between ascending centres, and the outer ones are as wide outwards."""
    steps = np.diff(centres) if len(centres) > 1 else np.array([lone_width])
    margin = sphere.tolerance(centres)
    first, last = centres[0] - steps[0] / 2 - margin, centres[-1] + steps[-1] / 2 + margin
    if circular:
        wanted = first + east_of(wanted, first)
    index = np.searchsorted((centres[1:] + centres[:-1]) / 2, wanted, "right")
    return np.where((wanted >= first) & (wanted <= last), index, -1)


def _by_label(grid: Grid, axis: int, wanted: np.ndarray) -> np.ndarray:
    dim, order = grid.dims[axis], (grid.rows, grid.columns)[axis]
    labels = grid.coords[dim].values[order] if dim in grid.coords else order
    if labels.dtype.kind in "fiu" and wanted.dtype.kind in "fiu" and len(grid.dims) == 2:
        return along(labels.astype(float), wanted.astype(float), 0)
    numeric = labels.dtype.kind in "fiu"
    index = {v if numeric else tidy(str(v)): i for i, v in enumerate(labels.tolist())}
    return np.array([index.get(v if numeric else tidy(str(v)), -1) for v in wanted.tolist()], int)


def _vectors(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    north, east = np.broadcast_arrays(np.radians(latitude), np.radians(longitude))
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], -1)


def _centres(grid: Grid, row: np.ndarray, column: np.ndarray) -> np.ndarray:
    assert grid.latitude is not None and grid.longitude is not None
    both = (np.broadcast_to(a, grid.shape)[row, column] for a in (grid.latitude, grid.longitude))
    return _vectors(*both)


def _on_mesh(grid: Grid, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nearest centre, unless the point lies more than half a cell beyond the mesh."""
    from scipy.spatial import KDTree

    centres = _centres(grid, *np.indices(grid.shape, sparse=True)).reshape(-1, 3)
    known = np.flatnonzero(np.isfinite(centres[:, 0]))
    closest = known[KDTree(centres[known]).query(points)[1]]
    row, column = np.unravel_index(closest, grid.shape)
    if len(grid.dims) == 1:
        return row, column

    here, steps, reach = centres[closest], [], []
    for up, right in ((1, 0), (0, 1)):
        sides = []
        for sign in (1, -1):
            r, c = row + sign * up, column + sign * right
            exists = (r >= 0) & (r < grid.shape[0]) & (c >= 0) & (c < grid.shape[1])
            step = sign * (_centres(grid, r * exists, c * exists) - here)
            sides.append(np.where(exists[:, None], step, np.nan))
        steps.append(np.nan_to_num(np.where(np.isnan(sides[0]), sides[1], sides[0])))
        # In a skewed mesh the nearest centre can be over half a step away along an axis.
        reach.append([np.where(np.isnan(side[:, 0]), 0.501, 1.5) for side in sides])
    basis, offset = np.stack(steps, -1), points - here
    moves = (np.linalg.pinv(basis) @ offset[..., None])[..., 0]
    inside = np.linalg.norm(offset, axis=-1) <= np.linalg.norm(basis, axis=(1, 2)) + 1e-6
    for move, (ahead, behind) in zip(moves.T, reach, strict=True):
        inside &= (move <= ahead) & (move >= -behind)
    return np.where(inside, row, -1), column
