"""Where on a grid a latitude and a longitude lie.

A place is given as a row and a column with fractions. The centre of a cell has whole numbers, and
its edges lie half a cell away.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.spatial import KDTree

RowsAndColumns = tuple[np.ndarray, np.ndarray]


class Locator(Protocol):
    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def turn(self) -> float | None:
        """The number of columns after which longitudes repeat, if columns follow meridians."""

    def locate(self, latitude: np.ndarray, longitude: np.ndarray) -> RowsAndColumns:
        """Return the places of points, which may be outside the grid, or NaN."""


@dataclass(frozen=True, eq=False)
class CellAxis:
    centres: np.ndarray
    """Two or more, ascending."""

    @cached_property
    def step(self) -> float:
        return float(np.ptp(self.centres) / (len(self.centres) - 1))

    @cached_property
    def _is_even(self) -> bool:
        even = self.centres[0] + self.step * np.arange(len(self.centres))
        return bool(np.abs(self.centres - even).max() < 1e-2 * self.step)

    def locate(self, positions: np.ndarray) -> np.ndarray:
        centres = self.centres
        if self._is_even:
            return (positions - centres[0]) / self.step
        before = np.minimum(positions - centres[0], 0) / (centres[1] - centres[0])
        after = np.maximum(positions - centres[-1], 0) / (centres[-1] - centres[-2])
        return np.interp(positions, centres, np.arange(len(centres))) + before + after


@dataclass(frozen=True, eq=False)
class Graticule:
    """A grid of parallels and meridians."""

    latitudes: CellAxis
    longitudes: CellAxis

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.latitudes.centres), len(self.longitudes.centres)

    @property
    def turn(self) -> float:
        return 360 / self.longitudes.step

    def locate(self, latitude: np.ndarray, longitude: np.ndarray) -> RowsAndColumns:
        # Longitudes are counted from the meridian opposite the grid's middle.
        opposite = self.longitudes.centres[[0, -1]].mean() - 180
        longitude = longitude - 360 * np.floor((longitude - opposite) / 360)
        # The north pole belongs to the row below it, and not to the one that would begin there.
        return self.latitudes.locate(np.minimum(latitude, 90 - 1e-4)), self.longitudes.locate(
            longitude
        )


def on_sphere(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """Return unit vectors, with their three components along a new last axis."""
    north, east = np.broadcast_arrays(np.radians(latitude), np.radians(longitude))
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], -1)


@dataclass(frozen=True, eq=False)
class Mesh:
    """A grid of which only the latitude and the longitude of each cell are known."""

    latitude: np.ndarray
    longitude: np.ndarray
    turn = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.latitude.shape[0], self.latitude.shape[1]

    @cached_property
    def _nearest(self) -> tuple[KDTree, np.ndarray]:
        """A search tree of the cells that have a position, and their flat indices."""
        known = np.flatnonzero(np.isfinite(self.latitude + self.longitude))
        return KDTree(on_sphere(self.latitude.flat[known], self.longitude.flat[known])), known

    def _centres(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        rows, columns = rows.clip(0, self.shape[0] - 1), columns.clip(0, self.shape[1] - 1)
        return on_sphere(self.latitude[rows, columns], self.longitude[rows, columns])

    def locate(self, latitude: np.ndarray, longitude: np.ndarray) -> RowsAndColumns:
        """Find the nearest cell, and the fraction from the steps to its neighbours."""
        tree, cells = self._nearest
        points = on_sphere(latitude, longitude)
        known = np.isfinite(points).all(axis=-1)
        nearest = np.zeros(known.shape, int)
        nearest[known] = cells[tree.query(points[known])[1]]
        rows, columns = np.divmod(nearest, self.shape[1])
        centres = self._centres(rows, columns)
        steps = []
        for up, right in ((1, 0), (0, 1)):
            ahead = self._centres(rows + up, columns + right) - centres
            behind = centres - self._centres(rows - up, columns - right)
            steps.append(np.where(np.abs(ahead).sum(-1, keepdims=True) > 0, ahead, behind))
        (up_step, right_step), offsets = steps, points - centres
        normal = np.cross(up_step, right_step)
        with np.errstate(invalid="ignore", divide="ignore"):
            area = np.sum(normal * normal, axis=-1)
            rows_away = np.sum(np.cross(offsets, right_step) * normal, axis=-1) / area
            columns_away = np.sum(np.cross(up_step, offsets) * normal, axis=-1) / area
        # Seen from the centre, a point on the far side of the globe lies behind the grid.
        is_near = np.sum(offsets * offsets, axis=-1) < 1
        return np.where(is_near, rows + rows_away, np.nan), columns + columns_away
