"""The weighted mean of several reconstructions that misses validation points least."""

from itertools import combinations

import numpy as np

MOST_PARTS = 3
PRICE = 0.004
"""The share of the mean square error that one more part must save to be worth its solve."""
CLEAR_GAIN, CLEAR_T, GROUPS = 0.97, 2.0, 16


def clearly_better(misses: np.ndarray, rival: np.ndarray) -> bool:
    """Whether the RMSE is lower by a margin, and throughout the record rather than by luck.

    Points are in order of time. Neighbouring misses go together, so groups of them are the samples.
    """
    if len(misses) < GROUPS or np.linalg.norm(misses) >= CLEAR_GAIN * np.linalg.norm(rival):
        return False
    ours, theirs = (
        np.array([np.sum(g**2) + 1e-20 for g in np.array_split(m, GROUPS)]) for m in (misses, rival)
    )
    gains = np.log(theirs / ours)
    return bool(gains.mean() > CLEAR_T * gains.std(ddof=1) / np.sqrt(GROUPS))


def weights(misses: np.ndarray) -> np.ndarray:
    """Non-negative weights that add up to one, for (candidate, point) misses."""
    count = len(misses)
    gram = misses.astype(float) @ misses.T
    # A ridge shares the weight between near twins, where validation cannot tell them apart.
    gram += np.diag(1e-3 * gram.diagonal() + 1e-12)
    best, lowest = np.eye(count)[0], np.inf
    for size in range(1, min(MOST_PARTS, count) + 1):
        for parts in map(list, combinations(range(count), size)):
            shares = np.linalg.solve(gram[np.ix_(parts, parts)], np.ones(size))
            cost = (1 + PRICE) ** size / shares.sum()
            if shares.min() > 0 and cost < lowest:
                best, lowest = np.zeros(count), cost
                best[parts] = shares / shares.sum()
    return best
