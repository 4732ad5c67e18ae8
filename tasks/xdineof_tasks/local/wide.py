"""OI of the wide scales of an image, on bins of several pixels."""

from typing import NamedTuple

import numpy as np

from xdineof_tasks.census import without_gaps
from xdineof_tasks.lattice import node_shares
from xdineof_tasks.local import variogram
from xdineof_tasks.local.analysis import TileAnalysis
from xdineof_tasks.local.binning import bin_means, bin_sums
from xdineof_tasks.local.covariance import Axes, Covariance, decay
from xdineof_tasks.local.solver import TOLERANCE
from xdineof_tasks.local.spectrum import along_space

HALVINGS = 2
BIN_PIXELS = 2**HALVINGS


class Bins(NamedTuple):
    values: np.ndarray
    """The mean of each bin's observations, or NaN."""
    precision: np.ndarray
    """The share of each bin that is observed."""
    axes: Axes


def _sums(cube: np.ndarray) -> np.ndarray:
    for _ in range(HALVINGS):
        cube = bin_sums(cube)
    return cube


def _bin(values: np.ndarray, axes: Axes) -> Bins:
    counts, y, x = _sums((values == values).astype(np.float32)), axes.y, axes.x
    for _ in range(HALVINGS):
        y, x = bin_means(y, 0), bin_means(x, 0)
    means = _sums(without_gaps(values)) / np.where(counts > 0, counts, np.float32(np.nan))
    return Bins(means, counts / BIN_PIXELS**2, Axes(axes.days, y, x))


def _to_pixels(binned: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    rows, columns = (
        node_shares((np.arange(size) + 0.5) / (bins * BIN_PIXELS), bins)
        for size, bins in zip(shape[1:], binned.shape[1:], strict=True)
    )
    return along_space(binned, rows, columns)


def window_sums(values: np.ndarray, axes: Axes) -> tuple:
    """As `variogram.window_sums`, for the bins."""
    bins = _bin(values, axes)
    return variogram.window_sums(bins.values, 1.0, np.ones(bins.values.shape[1:], bool), bins.axes)


def analyse(values: np.ndarray, axes: Axes, covariance: Covariance) -> np.ndarray:
    """Return the OI of the bins' means at every pixel. `covariance` is that of the bins."""
    bins = _bin(values, axes)
    solve = TileAnalysis(covariance, bins.axes, np.ones(bins.values.shape[1:], bool), TOLERANCE)
    return _to_pixels(solve(bins.values, bins.precision), values.shape)


def variance(values: np.ndarray, pixel: float, covariance: Covariance) -> np.ndarray:
    """Return the error variance that one observation leaves, at the distance of the nearest one."""
    from scipy.ndimage import distance_transform_edt

    seen = _sums((values == values).astype(np.float32)) > 0
    farthest = np.full(seen.shape[1:], np.hypot(*seen.shape[1:]))
    bins = np.array([distance_transform_edt(~image) if image.any() else farthest for image in seen])
    lengths, variances = np.sqrt(covariance.lengths.prod(axis=1)), covariance.variances.sum(axis=1)
    left = sum(
        each * (1 - decay(bins * BIN_PIXELS * pixel, length) ** 2)
        for length, each in zip(lengths, variances, strict=True)
    )
    return _to_pixels(np.asarray(left, np.float32), values.shape)
