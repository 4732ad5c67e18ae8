"""The local analysis of one tile: an OI for each separate water, and the steps of single pixels."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xdineof_tasks.local.covariance import Axes, Covariance
from xdineof_tasks.local.own_water import OwnChanges
from xdineof_tasks.local.solver import NotConvergedError, Solver
from xdineof_tasks.local.waters import Shores
from xdineof_tasks.temporal import steps

OVERLAP = 5
"""Where two waters meet, each also sees so many pixels into the other."""
STUBBORN_NOISE = 30
"""A factor on the noise, for a tile that is too ill-conditioned without it."""


def _solved(solver: Solver, values: np.ndarray, precision: np.ndarray) -> np.ndarray:
    try:
        return solver(values, precision)
    except NotConvergedError:
        return solver(values, precision / STUBBORN_NOISE)


@dataclass(frozen=True, eq=False)
class TileAnalysis:
    covariance: Covariance
    axes: Axes
    sea: np.ndarray
    tolerance: float

    @cached_property
    def _solver(self) -> Solver:
        return Solver(self.covariance, self.axes, self.tolerance)

    @cached_property
    def _shores(self) -> Shores:
        return Shores.of(self.sea)

    def __call__(self, values: np.ndarray, precision: np.ndarray) -> np.ndarray:
        """As `Solver`."""
        main, *others = self._shores.waters(values)
        if not others:
            return _solved(self._solver, values, precision)
        found = _solved(self._solver, values * self._reach(main), precision)
        for water in others:
            reach = self._reach(water)
            rows, columns = (slice(at.min(), at.max() + 1) for at in np.nonzero(reach == 1))
            box = slice(None), rows, columns
            series = values[:, water]
            level = np.nanmean(series)
            changes = OwnChanges.of(series, self.axes.days, self.covariance.noise)
            own = Solver(
                changes.added_to(self.covariance) if changes else self.covariance,
                Axes(self.axes.days, self.axes.y[rows], self.axes.x[columns]),
                self.tolerance,
            )
            weights = np.broadcast_to(precision, values.shape)[box]
            solved = _solved(own, (values[box] - level) * reach[rows, columns], weights)
            found[:, water] = level + solved[:, water[rows, columns]]
        return found

    def _reach(self, water: np.ndarray) -> np.ndarray:
        """One at the pixels that count for a water, and NaN elsewhere."""
        from scipy.ndimage import binary_dilation

        near = binary_dilation(water, iterations=OVERLAP, mask=self.sea)
        return np.where(near, np.float32(1), np.float32(np.nan))

    def with_steps(self, values: np.ndarray, precision: np.ndarray) -> np.ndarray:
        """A pixel with a lasting change of its own follows it, and leaves its neighbours alone."""
        found = self(values, precision)
        changed = steps.find(values - found, self.covariance.noise)
        if changed.any():
            found = self(values * np.where(changed, np.float32(np.nan), np.float32(1)), precision)
            found[:, changed] += steps.follow((values - found)[:, changed], self.axes.days)
        return found
