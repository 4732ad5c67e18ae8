"""Conditional simulation of the error of a local OI, on one tile.

A random field with the OI's covariance is observed as the real one was, with noise, and analysed.
What the analysis misses of it is a draw from the exact distribution of the OI's error.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from xdineof_tasks.ensembles.random_fields import GridWindow, RandomField
from xdineof_tasks.ensembles.white_noise import Key
from xdineof_tasks.errors import unexplained
from xdineof_tasks.errors.calibration import variance_weights
from xdineof_tasks.local.analysis import TileAnalysis
from xdineof_tasks.local.binning import interpolation
from xdineof_tasks.local.covariance import Covariance
from xdineof_tasks.local.spectrum import along_space

TOLERANCE = 1.2e-2
"""The solver stops once it is within about a tenth of the error, which adds 1% to its variance."""
KEPT_NOISE_STEPS = 16.0
"""Half of `Correlations.kept_noise` is fixed, and half follows amplitudes that last so long."""
FITTED_CELLS = 12_000
"""The variance of the draws is fitted to about so many cells, in the gaps and outside them."""
FAR_CELLS = 0.01
"""This share of made-up cells tells the fit that far from data the variance is the field's."""
TRIAL_CELLS, MOST_TRIALS = 600_000, 12
"""The variance is fitted to as many draws as make up so many cells."""


class LocalErrors:
    """Draws errors, and tells their variance. `weights` is each observation's, or 0 in a gap."""

    def __init__(
        self,
        covariance: Covariance,
        window: GridWindow,
        weights: np.ndarray,
        sea: np.ndarray,
        kept_noise: float = 0.0,
    ) -> None:
        self.covariance, self.window, self.weights, self.sea = covariance, window, weights, sea
        self.observed = weights > 0
        self._field = RandomField(covariance, window)
        in_time = np.array([[np.inf, 2.0, np.inf], [KEPT_NOISE_STEPS * window.step, 2.0, np.inf]])
        kept = Covariance(np.zeros((1, 2)), in_time, np.full((1, 2), kept_noise / 2), 0.0)
        self._kept_noise = RandomField(kept, window)
        self._analysis = TileAnalysis(covariance, window.axes, np.ones_like(sea), TOLERANCE)

    @cached_property
    def _noise_deviations(self) -> np.ndarray:
        weights = np.where(self.observed, self.weights, np.float32(np.nan))
        return np.sqrt(np.float32(self.covariance.noise) / weights)

    def draw(self, key: Key) -> np.ndarray:
        """Return a simulated truth less its analysis, with the noise that a background keeps."""
        truth = self._field.draw((*key, 0))
        observations = truth + self._noise_deviations * self.window.noise((*key, 1))
        return truth - self._analysis(observations, self.weights) + self._kept_noise.draw((*key, 2))

    def trials(self, key: Key, count: int | None = None) -> list[np.ndarray]:
        """Return so many draws, or enough for `fit_variance`."""
        count = count or min(-(-TRIAL_CELLS // self.weights.size), MOST_TRIALS)
        return [self.draw((*key, number)) for number in range(count)]

    def _shares(self, scales: list[int]) -> Iterator[tuple[int, np.ndarray]]:
        pixel, known = float(np.sqrt(np.prod(self.window.spacing))), np.minimum(self.weights, 1)
        shares = unexplained.shares(known, self.window.axes, pixel, self.window.step, scales)
        return zip(scales, shares, strict=True)

    def fit_variance(self, trials: list[np.ndarray]) -> np.ndarray:
        """Fit the variance of the draws in the way of an error map, since it has no cheap formula.

        The result has a weight for each of `unexplained.SCALES` and one for a constant, which give
        the variance in the gaps. The last is the variance at observed cells, relative to that of an
        OI which adds the cell's own observation to it.
        """
        rng, count = np.random.default_rng(0), len(unexplained.SCALES)
        in_gaps, at_data = (
            rng.choice(cells, FITTED_CELLS) if len(cells) else cells
            for cells in map(np.flatnonzero, (~self.observed & self.sea, self.observed))
        )
        both = np.concatenate([in_gaps, at_data])
        t, y, x = np.unravel_index(both, self.weights.shape)
        terms = np.ones((count + 1, len(both)), np.float32)
        for scale, share in self._shares(list(range(count))):
            terms[scale] = (
                share[t, y // 2, x // 2] if unexplained.is_wide(scale) else share[t, y, x]
            )
        squares = np.mean([trial.ravel()[both] ** 2 for trial in trials], axis=0)

        gaps, far = len(in_gaps), int(FAR_CELLS * len(in_gaps)) + 1
        sizes = np.sqrt(np.append(squares[:gaps], [self.covariance.variances.sum()] * far))
        least = 0.3 * squares[gaps:].mean() if len(at_data) else 1e-6 * sizes[-1] ** 2
        with_far = np.hstack([terms[:, :gaps], np.ones((count + 1, far), np.float32)])
        weights = variance_weights(with_far, sizes, np.full(len(sizes), least + 1e-20))
        weights[:-1] *= weights[:-1] > 1e-3 * least
        weights[-1] += least + 1e-20
        if gaps:  # The made-up cells must not change the level among the real ones.
            weights *= np.mean(squares[:gaps] / (weights @ terms[:, :gaps])) + 1e-6
        if not len(at_data):
            return np.append(weights, 1.0)
        expected = self._with_own_observation(
            weights @ terms[:, gaps:], self.weights.ravel()[at_data]
        )
        return np.append(weights, np.mean(squares[gaps:] / expected) + 1e-6)

    def _with_own_observation(self, variance: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return variance / (1 + variance * weights / np.float32(self.covariance.noise))

    def variance(self, fitted: np.ndarray) -> np.ndarray:
        """Return the variance of the draws at every cell, by the result of `fit_variance`."""
        *of_scales, constant, at_data = fitted.astype(np.float32)
        variance, wide = np.full(self.weights.shape, constant), None
        for scale, share in self._shares(np.flatnonzero(of_scales).tolist()):
            share *= of_scales[scale]
            if unexplained.is_wide(scale):
                wide = share if wide is None else wide + share
            else:
                variance += share
        if wide is not None:
            variance += along_space(wide, *map(interpolation, variance.shape[1:]))
        variance = self._with_own_observation(variance, self.weights)
        return variance * (1 + (at_data - 1) * self.observed)
