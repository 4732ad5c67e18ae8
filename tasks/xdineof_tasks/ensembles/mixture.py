"""From a method's own simulated errors to errors of the right size and correlation.

A method simulates the errors that its assumptions imply. Real misses have further parts, which are
added as random fields. The sum is then scaled, cell by cell, to the error map.
"""

from dataclasses import dataclass

import numpy as np

from xdineof_tasks.ensembles.random_fields import GridWindow, RandomField
from xdineof_tasks.ensembles.white_noise import Key
from xdineof_tasks.local.covariance import Covariance

OUTAGE_STEPS = np.array([2.5, 6.0, 16.0, 40.0])
"""The time scales of the change that an outage hides. It takes those of about twice its depth."""
OUTAGE_PIXELS = np.array([10.5, 30.0, 160.0])
"""Its lengths: two of the detail, and that of the regions whose means are kriged apart."""
LASTING_DETAIL, LASTING_STEPS = 0.6, 4.0
"""Up to this share of the detail takes those scales, from about so many steps into an outage."""


@dataclass(frozen=True)
class Correlations:
    """The share of each part in the error."""

    simulated: float
    """The factor on the variance of the method's own simulated errors."""
    lengths: np.ndarray
    """The lengths of the further parts, in pixels. Their correlations are Gaussian."""
    days: np.ndarray
    """Their time scales."""
    shares: np.ndarray
    """The share of each (length, time scale)."""
    is_fitted: bool = True
    """False for a model of a release that did not measure them."""
    kept_noise: float = 0.0
    """The variance of the noise that a background has taken into each pixel's mean and loadings."""

    @classmethod
    def assumed(cls, uncorrelated: float = 0.0, is_fitted: bool = True) -> "Correlations":
        """Return the simulated errors as they are, and this share for an uncorrelated part."""
        return cls(1.0, np.zeros(1), np.zeros(1), np.full((1, 1), uncorrelated), is_fitted)

    def covariance(self) -> Covariance:
        return _gaussians(self.lengths, self.days, self.shares)


def _gaussians(lengths: np.ndarray, days: np.ndarray, variances: np.ndarray) -> Covariance:
    time_terms = np.array([(scale, 2.0, np.inf) for scale in days])
    return Covariance(np.column_stack([lengths, lengths]), time_terms, variances, 0.0)


class Mixture:
    """Gives errors of unit variance on one window.

    The simulated errors have the variance `simulated`, and the further parts share out `further`.
    """

    def __init__(
        self,
        correlations: Correlations,
        window: GridWindow,
        simulated: np.ndarray,
        further: np.ndarray,
    ) -> None:
        total = np.float32(correlations.simulated) * simulated
        total += np.float32(correlations.shares.sum()) * further
        total += np.float32(1e-30)
        self._on_simulated = np.sqrt(np.float32(correlations.simulated) / total)
        self._on_further = np.sqrt(further / total)
        self._further = RandomField(correlations.covariance(), window.in_pixels())

    def draw(self, simulated: np.ndarray, key: Key) -> np.ndarray:
        return self._on_simulated * simulated + self._on_further * self._further.draw(key)


class OutageMixture:
    """Gives the errors in images without observations their wide and lasting part.

    `shared` is the share of such an image's error variance that a whole region has in common.
    """

    def __init__(self, window: GridWindow, is_empty: np.ndarray, shared: float) -> None:
        self._images, days = np.flatnonzero(is_empty), window.axes.days
        apart = abs(np.subtract.outer(days[is_empty], days[~is_empty])) / window.step
        depth = apart.min(axis=1, initial=OUTAGE_STEPS[-1]).clip(1)
        in_time = [
            np.interp(np.log(2 * depth), np.log(OUTAGE_STEPS), e) for e in np.eye(len(OUTAGE_STEPS))
        ]
        detail = (1 - shared) * LASTING_DETAIL * -np.expm1((1 - depth) / LASTING_STEPS)
        self._kept = np.sqrt(np.maximum(1 - shared - detail, 0)).astype(np.float32)
        empty, self._parts = window.in_pixels().of_images(self._images), []
        for steps, share in zip(OUTAGE_STEPS, in_time, strict=True):
            for of_lengths, size in (([0.5, 0.5, 0], detail), ([0, 0, 1.0], shared)):
                covariance = _gaussians(
                    OUTAGE_PIXELS, np.array([steps * window.step]), np.c_[of_lengths]
                )
                factors = np.sqrt(share * size).astype(np.float32)
                if factors.any():
                    self._parts.append((RandomField(covariance, empty), factors))

    def revise(self, errors: np.ndarray, key: Key) -> None:
        """Change errors of unit variance in place."""
        revised = errors[self._images] * self._kept[:, None, None]
        for field, factors in self._parts:
            revised += field.draw(key) * factors[:, None, None]
        errors[self._images] = revised
