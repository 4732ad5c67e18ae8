"""Calibrating the error of a reduced-space analysis, which has two terms.

One is the error of the amplitudes, and the other the signal that the modes leave out.
"""

import numpy as np

from xdineof_tasks.errors.calibration import thinned, variance_weights

LARGEST_WEIGHT = 20.0


def weights(terms: np.ndarray, misses: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return the likeliest factors on the two (term, point) variances, and a constant to add.

    `known` is the part of each miss's variance that takes no factor, such as its noise.
    """
    # Neither term may vanish: observed cells, which no point stands for, need both.
    floor = 0.25 * min(np.mean(misses**2) / np.mean(terms.sum(axis=0) + known), 1)
    factors = floor + variance_weights(terms, misses, known + floor * terms.sum(axis=0))
    # A fit with as many unknowns as data leaves no residual to scale up. A constant takes over.
    capped = np.minimum(factors, LARGEST_WEIGHT)
    return np.append(capped, np.mean((factors - capped) @ terms))


def predicted(
    terms: np.ndarray, misses: np.ndarray, known: np.ndarray, used: np.ndarray
) -> np.ndarray:
    """Predict the variance of every miss, by `weights` that are fitted to the `used` ones."""
    few = thinned(used)
    *factors, constant = weights(terms[:, few], misses[few], known[few])
    return factors @ terms + constant + known


def unknown_shares(powers: np.ndarray, residual: float, fewest: int) -> np.ndarray:
    """Return the share of a pixel's variance that is unknown after 0, 1, ... observations.

    So many observations determine at most as many loadings: at best, those of the leading modes,
    whose variances are `powers`. From `fewest` observations on, nothing counts as unknown.
    """
    return np.append(np.cumsum(powers[::-1])[::-1][:fewest] / (powers.sum() + residual), 0)
