"""Fitting predicted error variances to the misses at validation points."""

import numpy as np

BINS = 10
ITERATIONS = 300


def variance_weights(
    terms: np.ndarray, misses: np.ndarray, known: np.ndarray | float
) -> np.ndarray:
    """The likeliest weights >= 0 for misses of variance `known + weights @ terms`.

    This is the multiplicative update of non-negative factorisation under a Gaussian likelihood.
    """
    unit = float(np.mean(misses.astype(float) ** 2)) + 1e-20
    size = (terms.mean(axis=1, dtype=float) + 1e-30) / unit
    scaled = (terms / (size * unit)[:, None]).astype(np.float32)
    squares, floor = (misses**2 / unit).astype(np.float32), np.float32(known / unit + 1e-6)
    weights = np.full(len(terms), 1 / len(terms))
    for _ in range(ITERATIONS):
        inverse = 1 / (floor + weights.astype(np.float32) @ scaled)
        wanted, given = (scaled @ np.stack([squares * inverse**2, inverse], axis=1)).T
        ratio = wanted / (given + 1e-30)
        if np.sum(weights * abs(ratio - 1)) < 1e-4 * weights.sum():
            break
        weights = np.maximum(weights * ratio, 1e-12)
    return weights / size


def reliability(misses: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """(2, bin): the predicted and the actual RMS miss, in bins of rising prediction."""
    bins = np.array_split(np.argsort(variances), min(BINS, max(len(misses) // 20, 1)))
    return np.sqrt([[np.mean(each[b]) for b in bins] for each in (variances, misses**2)])
