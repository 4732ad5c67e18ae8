"""Draws of the errors of EOF amplitudes, correlated in time as their estimator makes them."""

from dataclasses import dataclass

import numpy as np

from xdineof_tasks import normal
from xdineof_tasks.ensembles.white_noise import Key, white_noise
from xdineof_tasks.reduced.estimators import Estimator
from xdineof_tasks.reduced.markov import Markov


def _times_power(packed: np.ndarray, power: float, vectors: np.ndarray) -> np.ndarray:
    """Multiply each image's vector by a power of its packed symmetric matrix."""
    result = np.empty(vectors.shape)
    for part in normal.strips(len(packed), 2 * packed.shape[1]):
        values, axes = np.linalg.eigh(normal.unpack(packed[part]).astype(float))
        values = np.maximum(values, 1e-9 * values[:, -1:] + 1e-30) ** power
        along_axes = np.einsum("tji,tj->ti", axes, vectors[part])
        result[part] = np.einsum("tij,tj->ti", axes, values * along_axes)
    return result


@dataclass(frozen=True, eq=False)
class AmplitudeSimulation:
    estimator: Estimator
    prior: Markov
    days: np.ndarray
    information: np.ndarray
    """The packed H.T R^-1 H of each image."""
    covariances: np.ndarray
    """The packed covariance that the errors are to have in each image."""

    def _noise(self, key: Key) -> np.ndarray:
        modes = np.arange(len(self.prior.mean))
        return white_noise(key, np.rint(self.days * 86_400_000), np.zeros(1), modes)[:, 0]

    def draw(self, key: Key) -> np.ndarray:
        """Return (image, mode) errors.

        They are the estimator's misses of amplitudes that follow the prior, rescaled to the
        `covariances`.
        """
        prior = self.prior
        kept = prior.persistence(np.diff(self.days, prepend=-np.inf)[:, None])
        truth = self._noise((*key, 0)) * np.sqrt(prior.variance * (1 - kept**2))
        for image in range(1, len(truth)):
            truth[image] += kept[image] * truth[image - 1]
        truth += prior.mean
        scores = _times_power(self.information, 1, truth)
        scores += _times_power(self.information, 0.5, self._noise((*key, 1)))
        estimate = self.estimator.solve(self.information, scores, prior, self.days)
        standardised = _times_power(estimate.covariances, -0.5, truth - estimate.amplitudes)
        return _times_power(self.covariances, 0.5, standardised).astype(np.float32)
