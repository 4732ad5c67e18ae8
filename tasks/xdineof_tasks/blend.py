"""The weighted mean of several reconstructions that misses validation points least."""

import numpy as np

from xdineof_tasks.reduced import normal

RIDGE = 0.5
"""How strongly the weights are drawn to their prior, relative to how much the candidates differ. It
costs a little where one is clearly best, and gains where a few clouds would decide."""
FIRST_PRIOR = 0.7
"""The prior weight of the first candidate, which has the fewest fitted parameters."""
PRIOR_POINTS = 30
CLEAR_GAIN, CLEAR_T, GROUPS = 0.97, 2.0, 16


def clearly_better(misses: np.ndarray, rival: np.ndarray, margin: float = CLEAR_GAIN) -> bool:
    """Whether the RMSE is lower by a margin, and throughout the record rather than by luck.

    Points are in order of time. Neighbouring misses go together, so groups of them are the samples.
    """
    if len(misses) < GROUPS or np.linalg.norm(misses) >= margin * np.linalg.norm(rival):
        return False
    ours, theirs = (
        np.array([np.sum(g**2) + 1e-20 for g in np.array_split(m, GROUPS)]) for m in (misses, rival)
    )
    gains = np.log(theirs / ours)
    return bool(gains.mean() > CLEAR_T * gains.std(ddof=1) / np.sqrt(GROUPS))


def standardised(misses: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """(candidate, point) misses over the RMS of their group, so that no one cloud decides."""
    if not misses.size:
        return misses
    squares = np.mean(misses**2, axis=0, dtype=float) + 1e-20
    sums = np.bincount(groups, squares) + PRIOR_POINTS * np.median(squares)
    return misses / np.sqrt(sums / (np.bincount(groups) + PRIOR_POINTS))[groups]


def products(misses: np.ndarray) -> np.ndarray:
    """(pair, point): the packed products of (candidate, point) misses."""
    first, second = np.triu_indices(len(misses))
    return misses[first].astype(float) * misses[second]


def weights(mean_products: np.ndarray) -> np.ndarray:
    """Non-negative weights that add up to one, for the mean of `products` over some points."""
    from scipy.optimize import nnls  # It takes a fifth of a second, which other methods save.

    gram = normal.unpack(mean_products)
    count = len(gram)
    gram = gram / (np.trace(gram) + 1e-300)
    others = max(count - 1, 1)
    # Half of the mean square difference, capped so that a useless candidate cannot inflate it.
    difference = np.clip(
        (np.trace(gram) - gram.sum() / count) / others, 1e-6, max(gram.diagonal().min() / 4, 1e-6)
    )
    prior = np.append(FIRST_PRIOR, np.full(count - 1, (1 - FIRST_PRIOR) / others))
    departure = np.eye(count) - prior[:, None]
    root = np.linalg.cholesky(
        gram + RIDGE * difference * departure.T @ departure + 1e-9 * np.eye(count)
    ).T
    # The cost is quadratic, so the last row sets the weights' sum and leaves their ratios alone.
    found = nnls(np.vstack([root, np.ones(count)]), np.eye(count + 1)[-1])[0]
    return found / found.sum()


def blended(misses: np.ndarray) -> np.ndarray:
    """The misses of the best blend of candidates that have these (candidate, point) misses."""
    return weights(products(misses).sum(axis=1)) @ misses
