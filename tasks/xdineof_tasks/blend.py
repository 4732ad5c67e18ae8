"""The weighted mean of several reconstructions that misses validation points least."""

import numpy as np

from xdineof_tasks import normal
from xdineof_tasks.gains import standardised
from xdineof_tasks.lattice import Lattice

RIDGE = 0.5
"""How strongly the weights are drawn to their prior, relative to how much the candidates differ. It
costs a little where one is clearly best, and gains where a few clouds would decide."""
WIDER_POINTS = 10_000
"""A region with this many validation points gives its own misses and the wider ones equal weight.
Weights that follow a few clouds add structure of their own to the background, so it takes many."""


def products(misses: np.ndarray) -> np.ndarray:
    """(pair, point): the packed products of (candidate, point) misses."""
    first, second = np.triu_indices(len(misses))
    return misses[first].astype(float) * misses[second]


def weights(mean_products: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """Return the non-negative weights, adding up to one, whose blend misses some points least.

    `mean_products` is the mean of `products` over those points. The weights are drawn towards the
    `prior` ones, which add up to one.
    """
    from scipy.optimize import nnls  # It takes a fifth of a second, which other methods save.

    gram = normal.unpack(mean_products)
    count = len(gram)
    gram = gram / (np.trace(gram) + 1e-300)
    # Half of the mean square difference, capped so that a useless candidate cannot inflate it.
    difference = np.clip(
        (np.trace(gram) - gram.sum() / count) / max(count - 1, 1),
        1e-6,
        max(gram.diagonal().min() / 4, 1e-6),
    )
    departure = np.eye(count) - prior[:, None]
    root = np.linalg.cholesky(
        gram + RIDGE * difference * departure.T @ departure + 1e-9 * np.eye(count)
    ).T
    # The cost is quadratic, so the last row sets the weights' sum and leaves their ratios alone.
    unscaled = nnls(np.vstack([root, np.ones(count)]), np.eye(count + 1)[-1])[0]
    return unscaled / unscaled.sum()


def blended(misses: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """Return the misses of the best blend of candidates with these (candidate, point) misses."""
    return weights(products(misses).sum(axis=1), prior) @ misses


def regional_weights(
    lattice: Lattice, images: np.ndarray, pixels: np.ndarray, misses: np.ndarray, prior: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each candidate's weight at every node, and its mean weight over the points."""
    misses = standardised(misses, lattice.groups(images, pixels))
    per_point = np.vstack([products(misses), np.ones(len(images))])
    sums = lattice.at_points(images, pixels).sums(per_point)
    pooled = lattice.pooled(sums[:-1], sums[-1], WIDER_POINTS)
    at_nodes, counts = np.apply_along_axis(weights, 0, pooled, prior), sums[-1] + 1e-9
    return at_nodes, np.tensordot(at_nodes, counts, 3) / counts.sum()
