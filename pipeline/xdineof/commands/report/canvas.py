"""Which cells of a grid a map shows, and where."""

from dataclasses import dataclass
from math import ceil, sqrt

import numpy as np

from xdineof.conventions.longitudes import wrapped
from xdineof.reading import Grid
from xdineof.reading.grid.placing import degrees_at

SIDE = 420
"""The most pixels along a side of a map."""
MOST_STATIONS = 4000
ASPECTS = (0.4, 8.0)


@dataclass(frozen=True, eq=False)
class Canvas:
    rows: np.ndarray
    """The canonical rows that are read."""
    columns: np.ndarray
    cells: np.ndarray
    """For each pixel from the top left, its place among the cells read, or -1 for none."""
    aspect: float
    """Width over height, as shown."""
    about: str
    axes: str
    """What `y` and `x` are in: degrees, km or cells."""
    y: np.ndarray
    """The position of each pixel."""
    x: np.ndarray

    def draw(self, values: np.ndarray, background: float) -> np.ndarray:
        """One (row, column) image of the cells read, as pixels."""
        return np.append(values.ravel(), np.array(background, values.dtype))[self.cells]


def every(count: int, most: int) -> np.ndarray:
    """At most `most` evenly spaced indices."""
    return np.arange(0, count, ceil(count / most))


def canvas_for(grid: Grid, variables: int = 1) -> Canvas:
    """The maps are smaller on a page with more than two `variables`."""
    if len(grid.dims) == 1:
        return _stations(grid)
    side = int(SIDE / sqrt(max(variables / 2, 1)))
    rows, columns = (every(size, side) for size in grid.shape)
    cells = np.arange(len(rows) * len(columns)).reshape(len(rows), -1)[::-1]
    aspect = grid.shape[1] / grid.shape[0]
    if grid.latitude is not None and grid.longitude is not None:
        north, east = (
            np.broadcast_to(each, grid.shape)[np.ix_(rows, columns)]
            for each in (grid.latitude, grid.longitude)
        )
        height, width = (_length(north, east, axis) for axis in (0, 1))
        aspect = width / height if width > 0 and height > 0 else aspect
        regular = grid.latitude.shape[1] == grid.longitude.shape[0] == 1
        how = "North is up." if regular else "Drawn in the grid's own rows, north roughly up."
        about = f"{_extent(grid.latitude, grid.longitude)}. {how}"
    elif grid.y_km is not None and grid.x_km is not None:
        height, width = float(np.ptp(grid.y_km)), float(np.ptp(grid.x_km))
        aspect = width / height if width > 0 and height > 0 else aspect
        about = f"{width:,.0f} by {height:,.0f} km of a projected grid, with y rising upwards."
    else:
        about = "The input has no latitudes or longitudes. Rows rise upwards."
    if cells.shape != grid.shape:
        about += f" The maps show a sample of {len(rows)} by {len(columns)} cells."
    axes, positions = "degrees", degrees_at(grid, (rows, columns))
    if not positions and grid.y_km is not None and grid.x_km is not None:
        axes, positions = "km", (grid.y_km[rows, None], grid.x_km[columns])
    elif not positions:
        axes, positions = "cells", (grid.rows[rows, None], grid.columns[columns])
    y, x = (np.broadcast_to(each, cells.shape)[::-1] for each in positions)
    return Canvas(rows, columns, cells, float(np.clip(aspect, *ASPECTS)), about, axes, y, x)


def _length(north: np.ndarray, east: np.ndarray, axis: int) -> float:
    """The grid's size along an axis in degrees of latitude, at the scale of its middle."""
    known = north[np.isfinite(north)]
    shrink = np.cos(np.radians(known.mean())) if len(known) else 1.0
    turn = wrapped(np.diff(east, axis=axis))
    steps = np.hypot(np.diff(north, axis=axis), turn * shrink)
    steps = steps[np.isfinite(steps)]
    return float(np.median(steps)) * north.shape[axis] if len(steps) else 0.0


def _extent(north: np.ndarray, east: np.ndarray) -> str:
    def degrees(value: float, sides: str) -> str:
        value = value if abs(value) <= 180 else float(wrapped(np.array(value)))
        return f"{abs(round(value, 2)):g}°{sides[int(value < 0)]}"

    return ", ".join(
        f"{degrees(np.nanmin(values), sides)} to {degrees(np.nanmax(values), sides)}"
        for values, sides in ((north, "NS"), (east, "EW"))
    )


def _stations(grid: Grid) -> Canvas:
    row, columns = np.zeros(1, int), every(grid.shape[1], MOST_STATIONS)
    count = len(columns)
    sample = f" A sample of {count:,} is shown." if count < grid.shape[1] else ""
    placed = np.zeros(0, int)
    if grid.latitude is not None and grid.longitude is not None:
        north, east = grid.latitude[0, columns], grid.longitude[0, columns]
        placed = np.flatnonzero(np.isfinite(north + east))
    if not len(placed):
        width = ceil(sqrt(1.5 * count))
        cells = np.arange(ceil(count / width) * width).reshape(-1, width)
        about = "Each square is a station, in reading order; they have no positions."
        shown, (y, x) = np.where(cells < count, cells, -1), np.indices(cells.shape)
        return Canvas(row, columns, shown, width / len(cells), about + sample, "cells", y, x)

    north, east = north[placed], east[placed]
    radius = int(np.clip(60 / sqrt(count), 2, 8))
    shrink = np.cos(np.radians(north.mean()))
    y, x = north.max() - north, (east - east.min()) * shrink
    scale = (SIDE - 4 * radius - 1) / max(y.max(), x.max(), 1e-9)
    y, x = (np.rint(each * scale).astype(int) for each in (y, x))
    height, width = (max(each.max() + 4 * radius + 1, SIDE // 2) for each in (y, x))
    y, x = y + (height - y.max()) // 2, x + (width - x.max()) // 2
    cells = np.full((height, width), -1)
    down, across = np.indices(cells.shape)
    latitudes = north.max() - (down - y.min()) / scale
    longitudes = east.min() + (across - x.min()) / scale / shrink
    for below, right in np.ndindex(2 * radius + 1, 2 * radius + 1):
        if np.hypot(below - radius, right - radius) <= radius + 0.3:
            dots = y + below - radius, x + right - radius
            cells[dots], latitudes[dots], longitudes[dots] = placed, north, east
    about = f"Each dot is a station. {_extent(north, east)}. North is up.{sample}"
    return Canvas(row, columns, cells, width / height, about, "degrees", latitudes, longitudes)
