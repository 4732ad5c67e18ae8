"""Distances on a grid: in km where it has coordinates, and in pixels where it has none."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xdineof.conventions.longitudes import east_of
from xdineof.reading import Grid

KM_PER_DEGREE = 111.195
SMALLEST_COSINE = 0.02


@dataclass(frozen=True, eq=False)
class Geometry:
    grid: Grid

    @cached_property
    def _spherical(self) -> bool:
        # The order of a table of stations says too little about their distances.
        return (
            self.grid.latitude is not None and self.grid.y_km is None and len(self.grid.dims) == 2
        )

    @cached_property
    def _rectilinear(self) -> bool:
        latitude, longitude = self.grid.latitude, self.grid.longitude
        return self._spherical and np.shape(latitude)[1:] == np.shape(longitude)[:1] == (1,)  # type: ignore[arg-type]

    @cached_property
    def shrinking(self) -> np.ndarray:
        """For each row, the log of the width of its cells, up to a constant."""
        if not self._rectilinear or self.grid.latitude is None:
            return np.zeros(self.grid.shape[0])
        return np.log(np.maximum(np.cos(np.radians(self.grid.latitude[:, 0])), SMALLEST_COSINE))

    def positions(
        self, rows: np.ndarray, columns: np.ndarray, middle: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the positions of these rows and columns, with the cells as wide as in row
        `middle`. On a global grid the columns may run past either end."""
        grid = self.grid
        turns, inside = np.divmod(columns, grid.shape[1])
        if grid.y_km is not None and grid.x_km is not None:
            return grid.y_km[rows], grid.x_km[inside]
        if not self._spherical or grid.latitude is None or grid.longitude is None:
            return rows.astype(float), columns.astype(float)
        if self._rectilinear:
            east = (grid.longitude[0, inside] + 360 * turns) * np.exp(self.shrinking[middle])
            return KM_PER_DEGREE * grid.latitude[rows, 0], KM_PER_DEGREE * east
        cells = np.ix_(rows, inside)
        north, east = (
            np.broadcast_to(a, grid.shape)[cells] for a in (grid.latitude, grid.longitude)
        )
        along_y, along_x = (_spacing(north, east, axis) for axis in (0, 1))
        return rows * (along_y or along_x or 1.0), columns * (along_x or along_y or 1.0)

    @cached_property
    def _steps(self) -> list[float]:
        """The usual distance between rows and between columns, or 0 where there is only one."""
        height, width = self.grid.shape
        middle = int(np.argsort(self.shrinking, kind="stable")[height // 2])
        axes = self.positions(np.arange(height), np.arange(width), middle)
        return [float(np.median(abs(np.diff(axis)))) if len(axis) > 1 else 0.0 for axis in axes]

    @property
    def pixel(self) -> float:
        """The side of a typical cell."""
        steps = list(filter(None, self._steps))
        return float(np.prod(steps) ** (1 / len(steps))) if steps else 1.0

    @property
    def spacing(self) -> tuple[float, float]:
        """The height and the width of a typical cell."""
        return self._steps[0] or self.pixel, self._steps[1] or self.pixel


def _spacing(north: np.ndarray, east: np.ndarray, axis: int) -> float:
    middle = (north + np.roll(north, -1, axis)).take(range(north.shape[axis] - 1), axis) / 2
    eastward = (east_of(np.diff(east, axis=axis), -180) - 180) * np.cos(np.radians(middle))
    steps = np.hypot(np.diff(north, axis=axis), eastward)
    steps = steps[steps > 0]
    return float(KM_PER_DEGREE * np.median(steps)) if len(steps) else 0.0
