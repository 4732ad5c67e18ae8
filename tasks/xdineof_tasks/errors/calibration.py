"""Fitting predicted error variances to the misses at validation points."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

BINS = 10
ITERATIONS = 300
FOLDS = 4
LONGEST_RUN = 4
"""Consecutive images lie under the same borrowed clouds, so up to this many share a fold."""
FOLD_POINTS = 2500
"""Weights that serve only a score are fitted to this many points. More costs time."""


def variance_weights(
    terms: np.ndarray, misses: np.ndarray, known: np.ndarray | float, iterations: int = ITERATIONS
) -> np.ndarray:
    """The likeliest weights >= 0 for misses of variance `known + weights @ terms`.

    This is the multiplicative update of non-negative factorisation under a Gaussian likelihood.
    """
    unit = float(np.mean(misses.astype(float) ** 2)) + 1e-20
    size = (terms.mean(axis=1, dtype=float) + 1e-30) / unit
    scaled = (terms / (size * unit)[:, None]).astype(np.float32)
    squares, floor = (misses**2 / unit).astype(np.float32), np.float32(known / unit + 1e-6)
    weights = np.full(len(terms), 1 / len(terms))
    for _ in range(iterations):
        inverse = 1 / (floor + weights.astype(np.float32) @ scaled)
        ratio = scaled @ (squares * inverse**2) / (scaled @ inverse + 1e-30)
        if np.sum(weights * abs(ratio - 1)) < 1e-4 * weights.sum():
            break
        weights = np.maximum(weights * ratio, 1e-12)
    return weights / size


def thinned(chosen: np.ndarray, most: int = FOLD_POINTS) -> np.ndarray:
    """The indices of at most so many of the `chosen` points, evenly spread."""
    return np.flatnonzero(chosen)[:: -(-np.count_nonzero(chosen) // most)]


def cross_fitted(images: np.ndarray, predict: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Each point's predicted variance, from a fit that saw no point of its image.

    `predict` fits to the points of a mask, and returns a variance for every point. If all points
    lie in one image, consecutive parts of it stand in for images.
    """
    count = len(images)
    if count < 2:
        return predict(np.ones(count, bool)) if count else np.zeros(0)
    distinct, rank = np.unique(images, return_inverse=True)
    run = int(np.clip(len(distinct) // (4 * FOLDS), 1, LONGEST_RUN))
    folds = rank // run % FOLDS if len(distinct) > 1 else np.arange(count) * FOLDS // count
    variances = np.empty(count)
    for fold in np.unique(folds):
        left_out = folds == fold
        variances[left_out] = predict(~left_out)[left_out]
    return variances


def reliability(misses: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return the predicted and the actual RMS miss in bins of rising prediction, as (2, bin)."""
    bins = np.array_split(np.argsort(variances), min(BINS, max(len(misses) // 20, 1)))
    return np.sqrt([[np.mean(each[b]) for b in bins] for each in (variances, misses**2)])


@dataclass(frozen=True)
class Score:
    """How an analysis that did not see the validation points fared on them."""

    points: int
    rmse: float
    z: float
    """The RMS of the misses over their predicted sizes, which were fitted to other images."""
    bins: np.ndarray
    """The result of `reliability`."""

    @classmethod
    def of(cls, misses: np.ndarray, variances: np.ndarray) -> "Score":
        if not len(misses):
            return cls(0, np.nan, np.nan, np.zeros((2, 0)))
        rmse, z = (
            float(np.sqrt(np.mean(m, dtype=float))) for m in (misses**2, misses**2 / variances)
        )
        return cls(len(misses), rmse, z, reliability(misses, variances))
