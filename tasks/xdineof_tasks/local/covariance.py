"""Stationary space-time covariances: sums of separable terms."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Axes:
    """Positions of a tile's images in days, and of its rows and columns in km or pixels."""

    days: np.ndarray
    y: np.ndarray
    x: np.ndarray


@dataclass(frozen=True)
class Covariance:
    """B = sum over j, l of `variances[j, l]` times spatial term j times temporal term l."""

    lengths: np.ndarray
    """(J, 2): Gaussian lengths along y and x. Zero is a pixel alone, infinity the whole image."""
    time_terms: np.ndarray
    """(L, 3): the scale, power and period of exp(-(dt / scale)^power) cos(2 pi dt / period)."""
    variances: np.ndarray
    noise: float
    """The variance of the observations' uncorrelated error."""

    @classmethod
    def gaussian(
        cls, lengths: tuple[float, float], time_scale: float, variance: float, noise: float
    ) -> "Covariance":
        """The single scale of Beckers et al. (2014), eq. 29."""
        memory = np.array([[time_scale, 2.0, np.inf]])
        return cls(np.array([lengths]), memory, np.array([[variance]]), noise)

    def changing(self) -> np.ndarray:
        """The variances without those of what is the same at all times."""
        return self.variances * np.isfinite(self.time_terms[:, 0])

    def within_images(self) -> "Covariance":
        """Return the covariance of what changes, as though each image were independent of the
        others."""
        variances = self.changing().sum(axis=1, keepdims=True)
        return Covariance(self.lengths, np.array([[0.0, 1.0, np.inf]]), variances, self.noise)

    def pruned(self) -> "Covariance":
        """Return the covariance without the terms that have no variance."""
        rows, columns = self.variances.any(axis=1), self.variances.any(axis=0)
        variances = self.variances[rows][:, columns]
        return Covariance(self.lengths[rows], self.time_terms[columns], variances, self.noise)


def decay(distance: np.ndarray, scale: float, exponent: float = 2.0) -> np.ndarray:
    """exp(-|distance / scale|^exponent), with its limits at a scale of zero and infinity."""
    if scale == 0:
        return (distance == 0).astype(float)
    return np.exp(-(np.minimum(np.abs(distance / scale), 200.0) ** exponent))


def temporal_terms(time_terms: np.ndarray, lag: np.ndarray) -> np.ndarray:
    """Every temporal correlation at `lag`, along a new first axis."""
    return np.stack(
        [
            decay(lag, scale, power) * np.cos(2 * np.pi * lag / period)
            for scale, power, period in time_terms
        ]
    )


def spatial_terms(lengths: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """The correlation along one axis for each of `lengths`, along a new first axis."""
    # An even axis has few distinct distances.
    distinct, index = np.unique(abs(distance).astype(np.float32), return_inverse=True)
    table = np.stack([decay(distinct.astype(float), length) for length in lengths])
    return np.where(table > 1e-30, table, 0).take(index.reshape(distance.shape), axis=1)


def separations(positions: np.ndarray) -> np.ndarray:
    return np.subtract.outer(positions, positions)
