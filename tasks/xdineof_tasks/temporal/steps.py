"""Lasting changes of single pixels, such as a cleared field.

They are too rare to show in a covariance, so an OI takes them for noise. What it leaves of such a
pixel is large, and much the same from one observation to the next.
"""

import numpy as np

from xdineof_tasks.census import without_gaps

FEWEST_OBSERVATIONS = 6
LARGE = 5.0
"""The mean square of a pixel's residuals, over that of the median pixel and over the noise."""
LASTING = 5.0
"""A pixel's mean square over half of its mean squared change is 1 for noise. For a lasting change
it must pass that by so many standard errors."""
MEDIAN_OF = 5
"""Observations. A running median keeps a step sharp, and passes over single wild values."""


def find(residuals: np.ndarray, noise: float) -> np.ndarray:
    """The (row, column) mask of such pixels, from residuals that have NaN in their gaps."""
    known = without_gaps(residuals)
    counts = np.count_nonzero(residuals == residuals, axis=0)
    squares = np.einsum("tyx,tyx->yx", known, known) / np.maximum(counts, 1)
    changed = counts >= FEWEST_OBSERVATIONS
    if not changed.any():
        return changed
    changed &= squares > LARGE * max(float(np.median(squares[changed])), noise / 2)
    series = residuals[:, changed].T
    pixels, times = np.nonzero(series == series)
    changes = np.diff(series[pixels, times]) ** 2 * (np.diff(pixels) == 0)
    rough = np.bincount(pixels[1:], changes, len(series)) / (counts[changed] - 1) / 2
    changed[changed] = squares[changed] > (1 + LASTING / np.sqrt(counts[changed])) * rough
    return changed


def follow(departures: np.ndarray, days: np.ndarray) -> np.ndarray:
    """The lasting part of (image, pixel) `departures`, at all images."""
    lasting = np.zeros_like(departures)
    for of_pixel, series in zip(lasting.T, departures.T, strict=True):
        seen = series == series
        padded = np.pad(series[seen], MEDIAN_OF // 2, "reflect")
        near = np.lib.stride_tricks.sliding_window_view(padded, MEDIAN_OF)
        of_pixel[:] = np.interp(days, days[seen], np.sort(near, axis=1)[:, MEDIAN_OF // 2])
    return lasting
