"""Fitting predicted error variances to the misses at validation points."""

import numpy as np

BINS = 10


def variance_weights(
    terms: np.ndarray, misses: np.ndarray, known: np.ndarray | float
) -> np.ndarray:
    """The likeliest weights >= 0 for misses of variance `known + weights @ terms`.

    The multiplicative update never lowers the Gaussian likelihood.
    """
    squares = misses.astype(float) ** 2
    size = terms.mean(axis=1, dtype=float) + 1e-30
    scaled = terms / size[:, None]
    weights = np.full(len(terms), squares.mean() / len(terms) + 1e-12)
    for _ in range(100 * len(terms)):
        inverse = 1 / (known + weights @ scaled + 1e-12)
        ratio = (scaled @ (squares * inverse**2)) / (scaled @ inverse + 1e-30)
        if np.sum(weights * abs(ratio - 1)) < 1e-4 * weights.sum():
            break
        weights *= np.sqrt(ratio)
    return weights / size


def reliability(misses: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """(2, bin): the predicted and the actual RMS miss, in bins of rising prediction."""
    bins = np.array_split(np.argsort(variances), min(BINS, max(len(misses) // 20, 1)))
    return np.sqrt([[np.mean(each[b]) for b in bins] for each in (variances, misses**2)])
