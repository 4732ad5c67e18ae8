"""Products with one block of the filled matrix X, which is never stored.

A block keeps its observations read-only. Its fill is rebuilt from the factors inside a
cache-sized strip of pixels, where the products are taken too.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

STRIP_CELLS = 65_536
MIN_STRIP_PIXELS = 128
CHANGE_STRIDE = 4
"""In a large block, the change in the gaps is measured on one strip in so many."""


class Factors(NamedTuple):
    """The reconstruction `loadings @ modes.T` of one block."""

    loadings: np.ndarray
    modes: np.ndarray


@dataclass(frozen=True)
class Block:
    """Some pixels by all images."""

    values: np.ndarray
    """Anomalies, zero in the gaps."""
    gaps: np.ndarray
    points: tuple[np.ndarray, ...]
    """The pixel and image indices of the validation points."""
    point_values: np.ndarray

    @classmethod
    def pack(cls, values: np.ndarray, hidden: np.ndarray, judged: np.ndarray) -> "Block":
        """Make a block of (pixel, image) arrays. `hidden` values become gaps; `judged` ones are
        scored."""
        gaps = np.ascontiguousarray(np.isnan(values) | hidden)
        points = np.nonzero(judged & ~np.isnan(values))
        known = np.ascontiguousarray(np.where(gaps, np.float32(0), values), np.float32)
        return cls(known, gaps, points, values[points])

    def strips(self) -> Iterator[slice]:
        pixels, images = self.values.shape
        height = max(STRIP_CELLS // images, MIN_STRIP_PIXELS)
        return (slice(start, start + height) for start in range(0, pixels, height))

    def fill(self, rows: slice, factors: Factors) -> np.ndarray:
        """The reconstruction in the gaps of these rows, and zero elsewhere."""
        # With one column, matmul falls back to a slow loop where dot does not.
        strip = np.dot(factors.loadings[rows], factors.modes.T)
        strip *= self.gaps[rows]
        return strip


def gram(block: Block, factors: Factors) -> tuple[np.ndarray]:
    """This block's share of X.T @ X."""
    total = np.zeros((block.values.shape[1],) * 2)
    for rows in block.strips():
        strip = block.fill(rows, factors)
        strip += block.values[rows]
        total += strip.T @ strip
    return (total,)


def sweep(
    block: Block, factors: Factors, previous: Factors, basis: np.ndarray, width: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """One pass for an orthonormal W, given `basis` = W, or [W, F.T @ W] under a filter F.

    Returns Y = X @ W, and this block's shares of Y.T @ Y, of X.T @ X @ F.T @ W, and of the sum
    and count of squared changes in the gaps since `previous`. The last three add up across blocks.
    """
    pixels, images = block.values.shape
    projected = np.empty((pixels, basis.shape[1]), np.float32)
    product = np.zeros((width, images), np.float32)
    change = np.zeros(2)
    every = CHANGE_STRIDE if block.values.size > CHANGE_STRIDE * STRIP_CELLS else 1
    for index, rows in enumerate(block.strips()):
        strip = block.fill(rows, factors)
        if index % every == 0:
            step = block.fill(rows, previous)
            step -= strip
            change += np.vdot(step, step), np.count_nonzero(block.gaps[rows])
        strip += block.values[rows]
        np.matmul(strip, basis, out=projected[rows])
        product += projected[rows, -width:].T @ strip
    plain = projected[:, :width]
    return plain, (plain.T @ plain).astype(float), product.T.astype(float), change


def misfit(block: Block, factors: Factors) -> tuple[float, int]:
    """The sum and count of squared errors at the validation points."""
    pixels, images = block.points
    total = 0.0
    for start in range(0, len(pixels), STRIP_CELLS):
        part = slice(start, start + STRIP_CELLS)
        guess = np.einsum("ik,ik->i", factors.loadings[pixels[part]], factors.modes[images[part]])
        total += float(np.sum((guess - block.point_values[part]) ** 2, dtype=float))
    return total, len(pixels)


def variance_left(block: Block, factors: Factors) -> tuple[float, int]:
    """The sum and count behind the noise variance of Beckers et al. (2006), eq. 15."""
    total = 0.0
    for rows in block.strips():
        fitted = np.dot(factors.loadings[rows], factors.modes.T) * ~block.gaps[rows]
        total += float(np.sum(block.values[rows] ** 2 - fitted**2, dtype=float))
    return total, block.gaps.size - int(np.count_nonzero(block.gaps))
