"""Means over the neighbouring pixels of each image."""

import numpy as np

from xdineof_tasks.local.covariance import decay, separations
from xdineof_tasks.local.spectrum import along_space


def kernel(positions: np.ndarray, scale: float, exponent: float = 2.0) -> np.ndarray:
    weights = decay(separations(positions), scale, exponent)
    return np.where(weights > 1e-6, weights, 0).astype(np.float32)


def sums(cube: np.ndarray, length: float) -> np.ndarray:
    """Weighted by exp(-(distance / `length`)^2), in pixels."""
    return along_space(cube, *(kernel(np.arange(size), length) for size in cube.shape[1:]))


def means(cube: np.ndarray, domain: np.ndarray, length: float) -> np.ndarray:
    """Return the Gaussian means of a cube without gaps, over the pixels of a (1, row, column)
    `domain`."""
    inside = domain.astype(np.float32)
    return sums(cube * inside, length) / (sums(inside, length) + np.float32(1e-6))
