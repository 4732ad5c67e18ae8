"""Local patterns: each image as a combination of other images, with weights that vary in space.

This is an OI whose covariance is the sample covariance of those images, localised. It is solved
for the weights, on blocks of pixels.
"""

from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from xdineof_tasks import normal
from xdineof_tasks.lattice import node_shares
from xdineof_tasks.local import neighbours
from xdineof_tasks.local.covariance import Covariance, temporal_terms
from xdineof_tasks.local.spectrum import along_space

BLOCK = 24
DETAIL = 3.0
"""The weights are fitted to the detail below so many pixels, whose misfits are nearly
independent."""
WIDE = 24.0
"""A combination's scales above so many pixels are left to the local OI, since weights fitted to
detail say little about them."""
BLOCKS_AROUND = 1.2
"""The length, in blocks, over which neighbouring blocks share their normal equations."""
MOST_LENDERS = 80
"""The most images that lend their patterns. The cost for each cell grows with its square."""
HALF_WEIGHT_STEPS = 20
"""An image that lies so many time steps away has half the prior variance of an adjacent one."""
DETAIL_PIXELS = 6
"""The covariance's terms below this length are the detail whose `persistence` counts."""


class Lenders(NamedTuple):
    images: np.ndarray
    """The images that lend their patterns to some others."""
    priors: np.ndarray
    """The prior variance of each weight, as (borrowing image, lender)."""


def lenders(days: np.ndarray, coverage: np.ndarray, step: float, borrowers: slice) -> Lenders:
    """Choose the lenders for these images by their coverage and their nearness in time."""
    steps = abs(days[borrowers, None] - days) / step
    priors = coverage / (1 + steps / HALF_WEIGHT_STEPS) * (steps > 0)
    chosen = np.sort(np.argsort(-priors.mean(axis=0), kind="stable")[:MOST_LENDERS])
    chosen = chosen[priors[:, chosen].any(axis=0)]
    priors = priors[:, chosen]
    return Lenders(chosen, priors / (priors.sum(axis=1, keepdims=True) + 1e-30))


def persistence(covariance: Covariance, pixel: float, step: float) -> float:
    """Return the correlation of the changing detail from one image to the next."""
    is_detail = np.sqrt(covariance.lengths.prod(axis=1)) < DETAIL_PIXELS * pixel
    changing = covariance.changing()[is_detail].sum(axis=0)
    if not changing.any():
        return 1.0
    return float(changing @ temporal_terms(covariance.time_terms, np.array(step)) / changing.sum())


def _edges(size: int) -> np.ndarray:
    return np.linspace(0, size, -(-size // BLOCK) + 1).astype(int)


def combine(
    images: np.ndarray,
    seen: np.ndarray,
    patterns: np.ndarray,
    priors: np.ndarray,
    domain: np.ndarray,
    misfit: float,
) -> np.ndarray:
    """The combination of `patterns` that fits each of the complete `images` where it was `seen`.

    `priors` is (image, pattern): the variance of each weight, and zero for an image's own pattern.
    `misfit` is the variance that the patterns leave, over their own.
    """
    count, edges = len(patterns), [_edges(size) for size in images.shape[1:]]
    target, design = (
        (a - neighbours.means(a, domain, DETAIL)) * domain for a in (images, patterns)
    )
    pairs, blocks = count * (count + 1) // 2, [len(along) - 1 for along in edges]
    sums = np.zeros((len(images), pairs + count + 2, *blocks), np.float32)
    for (i, rows), (j, columns) in product(*(enumerate(pairwise(along)) for along in edges)):
        place = np.s_[:, slice(*rows), slice(*columns)]
        in_block, values, weights = (a[place].reshape(len(a), -1) for a in (design, target, seen))
        if weights.any():
            equations = normal.normal_equations(in_block, values, weights.astype(np.float32))
            sums[:, :-2, i, j] = np.hstack(equations)
        sums[:, -2, i, j] = priors @ np.einsum("kp,kp->k", in_block, in_block)
        sums[:, -1, i, j] = domain[place].sum()

    around = np.kron(*(neighbours.kernel(np.arange(size), BLOCKS_AROUND) for size in blocks))
    weights = np.zeros((len(images), count, *blocks), np.float32)
    for t in np.flatnonzero(seen.any(axis=(1, 2))):
        pooled, root = around @ sums[t].reshape(-1, len(around)).T, np.sqrt(priors[t])
        information = normal.unpack(pooled[:, :pairs]) * np.outer(root, root)
        noise = misfit * pooled[:, -2] / (pooled[:, -1] + 1e-6) + 1e-12
        information += noise[:, None, None] * np.eye(count, dtype=np.float32)
        solved = np.linalg.solve(information, (pooled[:, pairs:-2] * root)[:, :, None])
        weights[t] = (solved[:, :, 0] * root).T.reshape(count, *blocks)

    along_y, along_x = (
        node_shares((np.arange(size) + 0.5) / size, count)
        for size, count in zip(images.shape[1:], blocks, strict=True)
    )
    result = np.zeros(images.shape, np.float32)
    for t in np.flatnonzero(weights.any(axis=(1, 2, 3))):
        result[t] = np.einsum("kyx,kyx->yx", along_space(weights[t], along_y, along_x), patterns)
    return result - neighbours.means(result, domain, WIDE)
