"""The grid of half the resolution, on which the wider scales cost a quarter as much."""

import numpy as np


def bin_sums(cube: np.ndarray) -> np.ndarray:
    """Sums over 2 x 2 pixels. An odd last row or column makes bins of its own."""
    _, height, width = cube.shape
    rows = cube[:, ::2].copy()
    rows[:, : height // 2] += cube[:, 1::2]
    sums = rows[:, :, ::2].copy()
    sums[:, :, : width // 2] += rows[:, :, 1::2]
    return sums


def averaging(size: int) -> np.ndarray:
    """The (bin, pixel) matrix that takes the mean of each bin along one axis."""
    member = np.arange(size) // 2 == np.arange((size + 1) // 2)[:, None]
    return member / member.sum(axis=1, keepdims=True)


def bin_means(values: np.ndarray, axis: int) -> np.ndarray:
    """The mean of each bin along one axis."""
    first = np.arange(0, values.shape[axis], 2)
    return (values.take(first, axis) + values.take(first + 1, axis, mode="clip")) / 2


def binned(maps: np.ndarray) -> np.ndarray:
    """Average each of some (layer, row, column) maps over its bins."""
    return bin_means(bin_means(maps, 1), 2)


def interpolation(size: int) -> np.ndarray:
    """The (pixel, bin) matrix of linear interpolation between the bins' centres."""
    centres = bin_means(np.arange(size), 0)
    place = np.interp(np.arange(size), centres, np.arange(len(centres)))
    return np.maximum(1 - abs(place[:, None] - np.arange(len(centres))), 0).astype(np.float32)
