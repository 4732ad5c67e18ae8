"""The local analysis of one tile: an OI for each separate water, and the steps of single pixels."""

from functools import cached_property

import numpy as np

from xdineof_tasks.local.covariance import Axes, Covariance
from xdineof_tasks.local.solver import NotConvergedError, Solver
from xdineof_tasks.local.spectrum import Spectrum
from xdineof_tasks.local.water_changes import WaterChanges
from xdineof_tasks.local.waters import Shores
from xdineof_tasks.temporal import steps

OVERLAP = 5
"""Where two waters meet, each also sees so many pixels into the other."""
FALLBACK_NOISE = 30
"""The factor on the noise for a tile that is too ill-conditioned to converge without it."""


class TileAnalysis:
    """Analyses any number of cubes on one tile. Each has NaN in its gaps."""

    def __init__(
        self, covariance: Covariance, axes: Axes, sea: np.ndarray, tolerance: float
    ) -> None:
        self.covariance, self.axes, self.sea, self.tolerance = covariance, axes, sea, tolerance
        self.added_variance = 0.0
        """What the error variance must be raised by, if a solve has needed `FALLBACK_NOISE`."""

    @cached_property
    def _solver(self) -> Solver:
        return Solver(self.covariance, self.axes, self.tolerance)

    @cached_property
    def _shores(self) -> Shores:
        return Shores.of(self.sea)

    def _solve(self, solver: Solver, values: np.ndarray, precision: np.ndarray) -> np.ndarray:
        try:
            return solver(values, precision)
        except NotConvergedError:
            # The analysis is then as uncertain as one of noisier data. Such data can add no more to
            # a cell's error than their own added noise, nor than the variance of the field.
            added_noise = (FALLBACK_NOISE - 1) * self.covariance.noise
            self.added_variance = float(min(added_noise, self.covariance.variances.sum()))
            return solver(values, precision / FALLBACK_NOISE)

    def __call__(self, values: np.ndarray, precision: np.ndarray) -> np.ndarray:
        """Return the OI of the values, whose noise is the covariance's over their `precision`."""
        main, *others = self._shores.waters(values)
        if not others:
            return self._solve(self._solver, values, precision)
        analysis = self._solve(self._solver, values * self._reach(main), precision)
        for water in others:
            analysis[:, water] = self._of_smaller_water(water, values, precision)
        return analysis

    def _of_smaller_water(
        self, water: np.ndarray, values: np.ndarray, precision: np.ndarray
    ) -> np.ndarray:
        """Analyse one water about its own mean, with terms for the changes that it shares."""
        reach, series = self._reach(water), values[:, water]
        rows, columns = (slice(at.min(), at.max() + 1) for at in np.nonzero(reach == 1))
        changes = WaterChanges.of(series, self.axes.days, self.covariance.noise)
        solver = Solver(
            changes.added_to(self.covariance) if changes else self.covariance,
            Axes(self.axes.days, self.axes.y[rows], self.axes.x[columns]),
            self.tolerance,
        )
        level, weights = np.nanmean(series), np.broadcast_to(precision, values.shape)
        anomalies = (values[:, rows, columns] - level) * reach[rows, columns]
        analysis = self._solve(solver, anomalies, weights[:, rows, columns])
        return level + analysis[:, water[rows, columns]]

    def _reach(self, water: np.ndarray) -> np.ndarray:
        """Return one at the pixels that count for a water, and NaN elsewhere."""
        from scipy.ndimage import binary_dilation

        near = binary_dilation(water, iterations=OVERLAP, mask=self.sea)
        return np.where(near, np.float32(1), np.float32(np.nan))

    def with_steps(self, values: np.ndarray, precision: np.ndarray) -> np.ndarray:
        """Return the OI, but let a pixel follow a lasting change without moving its neighbours."""
        analysis = self(values, precision)
        changed = steps.find(values - analysis, self.covariance.noise)
        if changed.any():
            others = values * np.where(changed, np.float32(np.nan), np.float32(1))
            analysis = self(others, precision)
            analysis[:, changed] += steps.follow((values - analysis)[:, changed], self.axes.days)
        return analysis

    def simulated_misses(self, noise: np.ndarray, precision: np.ndarray, seed: int) -> np.ndarray:
        """Return the OI's misses on a random field of its own covariance.

        The field is observed with these `noise` variances, which are NaN in the gaps.
        """
        spectrum = Spectrum.of(self.covariance.pruned(), self.axes)
        field, errors = np.random.default_rng(seed).standard_normal((2, *noise.shape), np.float32)
        field = spectrum.to_grid(field * np.sqrt(spectrum.power))
        return self(field + errors * np.sqrt(noise), precision) - field
