"""Local patterns: each image as a combination of other images, with weights that vary in space.

This is an OI whose covariance is the sample covariance of those images, localised. It is solved
for the weights, on blocks of pixels.
"""

from itertools import pairwise, product

import numpy as np

from xdineof_tasks.local import neighbours
from xdineof_tasks.local.spectrum import along_space
from xdineof_tasks.reduced import normal

BLOCK = 24
DETAIL = 3.0
"""In pixels. The weights are fitted to finer detail, whose misfits are nearly independent."""
WIDE = 24.0
"""Such weights say little about wider scales, which are left to the local OI."""
BLOCKS_AROUND = 1.2


def _edges(size: int) -> np.ndarray:
    return np.linspace(0, size, -(-size // BLOCK) + 1).astype(int)


def _to_pixels(edges: np.ndarray) -> np.ndarray:
    """(pixel, block): linear interpolation between the blocks' centres."""
    centres, pixels = (edges[:-1] + edges[1:] - 1) / 2, np.arange(edges[-1])
    shares = [np.interp(pixels, centres, own) for own in np.eye(len(centres))]
    return np.transpose(shares).astype(np.float32)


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
    pairs, blocks = count * (count + 1) // 2, [len(own) - 1 for own in edges]
    sums = np.zeros((len(images), pairs + count + 2, *blocks), np.float32)
    for (i, rows), (j, columns) in product(*(enumerate(pairwise(own)) for own in edges)):
        place = np.s_[:, slice(*rows), slice(*columns)]
        own, values, weights = (a[place].reshape(len(a), -1) for a in (design, target, seen))
        if weights.any():
            equations = normal.normal_equations(own, values, weights.astype(np.float32))
            sums[:, :-2, i, j] = np.hstack(equations)
        sums[:, -2, i, j] = priors @ np.einsum("kp,kp->k", own, own)
        sums[:, -1, i, j] = domain[place].sum()

    around = np.kron(*(neighbours.kernel(np.arange(size), BLOCKS_AROUND) for size in blocks))
    weights = np.zeros((len(images), count, *blocks), np.float32)
    for t in np.flatnonzero(seen.any(axis=(1, 2))):
        own, root = around @ sums[t].reshape(-1, len(around)).T, np.sqrt(priors[t])
        information = normal.unpack(own[:, :pairs]) * np.outer(root, root)
        noise = misfit * own[:, -2] / (own[:, -1] + 1e-6) + 1e-12
        information += noise[:, None, None] * np.eye(count, dtype=np.float32)
        found = np.linalg.solve(information, (own[:, pairs:-2] * root)[:, :, None])
        weights[t] = (found[:, :, 0] * root).T.reshape(count, *blocks)

    along_y, along_x = map(_to_pixels, edges)
    result = np.zeros(images.shape, np.float32)
    for t in np.flatnonzero(weights.any(axis=(1, 2, 3))):
        result[t] = np.einsum("kyx,kyx->yx", along_space(weights[t], along_y, along_x), patterns)
    return result - neighbours.means(result, domain, WIDE)
