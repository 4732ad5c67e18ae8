"""Estimates for each region and season, drawn towards wider ones where data are few."""

import numpy as np


def _with_neighbours(values: np.ndarray, periodic: bool) -> np.ndarray:
    """Sums over the 3 x 3 nodes around each, along the last two axes."""
    for axis in (-2, -1):
        size = values.shape[axis]
        apart = abs(np.subtract.outer(np.arange(size), np.arange(size)))
        near = (apart <= 1) | ((apart == size - 1) & (periodic and axis == -1))
        values = np.moveaxis(np.tensordot(values, near, (axis, 0)), -1, axis)
    return values


def pooled(sums: np.ndarray, counts: np.ndarray, strength: float, periodic: bool) -> np.ndarray:
    """Means at every node, from (layer, season, row, column) sums and their counts.

    A node is drawn to its neighbours in its own season and to its own other seasons, those to the
    neighbours in all seasons, and those to the whole domain. Each wider estimate weighs as much as
    `strength` of the counts.
    """
    own = np.concatenate([sums, counts[None]]).astype(float)
    around, all_year = _with_neighbours(own, periodic), own.sum(axis=1, keepdims=True)
    total = own.sum(axis=(1, 2, 3), keepdims=True)
    estimate = total[:-1] / np.maximum(total[-1], 1e-30)
    for level in (around.sum(axis=1, keepdims=True) - own, around + all_year - 2 * own, own):
        estimate = (level[:-1] + strength * estimate) / (level[-1] + strength)
    return estimate
