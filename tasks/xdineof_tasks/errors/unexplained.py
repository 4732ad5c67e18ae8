"""How far each cell is from data, measured at several scales of space and time.

The error variance of an OI is a sum over scales of the part that the data leave unexplained.
Solving for it exactly would take one analysis for each cell. Instead each scale contributes its
variance times 1 / (1 + n / k), where n counts the independent observations within its reach, and
the variances are fitted to the misses at validation points.
"""

from collections.abc import Iterator, Sequence
from itertools import groupby
from operator import itemgetter

import numpy as np

from xdineof_tasks.census import without_gaps
from xdineof_tasks.local.binning import bin_means, bin_sums
from xdineof_tasks.local.covariance import Axes
from xdineof_tasks.local.neighbours import kernel
from xdineof_tasks.local.spectrum import along_space, along_time

LENGTHS = (0.7, 1.5, 3.0, 6.0, 12.0, 24.0)
"""The lengths of the error model's scales, in pixels."""
TIMES = (0.0, 0.7, 3.0, 12.0)
"""The times of the error model's scales, in time steps. Stored models rely on both lists."""
SCALES = [(length, time) for length in LENGTHS for time in TIMES]
FAR = SCALES.index((12.0, 3.0))
WIDE = 3.0
CLUSTER = 0.5
"""Observations within this share of a length count as one at that scale."""
ENOUGH = 0.35
"""This many independent observations in one image leave half of a scale's variance."""
RATIO_DETAIL, RATIO_LENGTH, RATIO_TIME = 8.0, 10.0, 1.0
RATIO_PRIOR, RATIO_SHARE = 10, 0.5
"""Ten observations' worth of belief that half of the variance lies in such detail."""


def _near(cube: np.ndarray, axes: Axes, length: float) -> np.ndarray:
    return along_space(cube, kernel(axes.y, length, 2), kernel(axes.x, length, 2))


def is_wide(scale: int) -> bool:
    """Whether a scale is measured on the grid of half the resolution."""
    return SCALES[scale][0] >= WIDE


def _binned(axes: Axes) -> Axes:
    return Axes(axes.days, bin_means(axes.y, 0), bin_means(axes.x, 0))


def shares(
    weights: np.ndarray, axes: Axes, pixel: float, step: float, wanted: Sequence[int]
) -> Iterator[np.ndarray]:
    """For each wanted scale, a cube from 0 amid data to 1 far from any. Wide ones are binned.

    `weights` is zero in gaps. At the narrow scales, a cell's own observation does not count.
    """
    grids = {False: (weights, axes), True: (bin_sums(weights), _binned(axes))}
    for length, scales in groupby((SCALES[index] for index in wanted), key=itemgetter(0)):
        observed, places = grids[length >= WIDE]
        # Close neighbours repeat one another, so together they count as one.
        cluster = CLUSTER * length
        independent = (
            observed / np.maximum(_near(observed, places, cluster * pixel), 1)
            if cluster > 0.5
            else observed
        )
        same_image = _near(independent, places, length * pixel)
        for _, time in scales:
            count = (
                along_time(same_image, kernel(axes.days, time * step, 1))
                if time
                else same_image.copy()
            )
            if length < WIDE:
                count -= independent
            enough = np.float32(ENOUGH * np.sqrt(1 + 2 * time))
            count += enough
            yield np.divide(enough, count, out=count)


def variance_ratio(
    residual: np.ndarray,
    usual: np.ndarray,
    noise: np.ndarray,
    axes: Axes,
    pixel: float,
    step: float,
) -> np.ndarray:
    """The variance of the small scales near each bin and image, over their `usual` variance.

    `residual` has NaN in its gaps, `usual` and the `noise` to leave out are binned. Without data
    nearby the answer is one.
    """
    known, axes = without_gaps(residual), _binned(axes)
    seen = bin_sums((~np.isnan(residual)).view(np.uint8)).astype(np.float32)
    sums, squares = bin_sums(known), bin_sums(known * known)
    mean = _near(sums, axes, RATIO_DETAIL * pixel) / (
        _near(seen, axes, RATIO_DETAIL * pixel) + np.float32(0.3)
    )
    detail = squares + mean * (seen * mean - 2 * sums) - noise * seen
    in_time = kernel(axes.days, RATIO_TIME * step, 1)
    energy, expected, count = (
        along_time(_near(cube, axes, RATIO_LENGTH * pixel), in_time)
        for cube in (detail / (usual + noise), seen * (usual / (usual + noise)), seen)
    )
    # Where noise hides the signal, an observation says less about it.
    count *= np.square(expected / np.maximum(count, 1e-9)).clip(0, 1)
    energy = np.maximum(energy, 0) * count / np.maximum(expected, 1e-9)
    return (energy + RATIO_PRIOR * RATIO_SHARE) / ((count + RATIO_PRIOR) * RATIO_SHARE)
