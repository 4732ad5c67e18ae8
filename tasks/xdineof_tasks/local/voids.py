"""How far each cell is from data, measured at several scales of space and time.

The error variance of an OI is a sum over scales of the part that the data leave unexplained.
Solving for it exactly would take one analysis for each cell. Instead each scale contributes its
variance times 1 / (1 + n / k), where n counts the observations within its reach, and the
variances are fitted to the misses at validation points.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from xdineof_tasks.local.covariance import Axes, decay, separations
from xdineof_tasks.local.spectrum import along_space, along_time

LENGTHS = (0.7, 1.5, 3.0, 6.0, 12.0, 24.0)
"""In pixels."""
TIMES = (0.0, 0.7, 3.0, 12.0)
"""In time steps. Stored models rely on both lists."""
SCALES = [(length, time) for length in LENGTHS for time in TIMES]
FAR = SCALES.index((12.0, 3.0))
UNREST_DETAIL, UNREST_LENGTH, UNREST_TIME = 8.0, 10.0, 1.0
UNREST_PRIOR, UNREST_SHARE = 10, 0.5
"""Ten observations' worth of belief that half of the variance lies in such detail."""


def _kernel(positions: np.ndarray, scale: float, exponent: float) -> np.ndarray:
    kernel = decay(separations(positions), scale, exponent)
    return np.where(kernel > 1e-6, kernel, 0).astype(np.float32)


def emptiness(
    weights: np.ndarray, axes: Axes, pixel: float, step: float, wanted: Sequence[int]
) -> Iterator[np.ndarray]:
    """For each wanted scale, a cube from 0 amid data to 1 far from any.

    `weights` is zero in gaps. A cell's own observation does not count.
    """
    smoothed_for, smoothed = None, weights
    for length, time in (SCALES[index] for index in wanted):
        if length != smoothed_for:
            rows, columns = (_kernel(axis, length * pixel, 2) for axis in (axes.y, axes.x))
            smoothed_for, smoothed = length, along_space(weights, rows, columns)
        near = along_time(smoothed, _kernel(axes.days, time * step, 1)) if time else smoothed
        # Neighbours repeat one another, so a wider scale takes more of them.
        enough = np.float32(0.3 * np.sqrt(np.pi * length**2 * (1 + 2 * time)))
        yield enough / (enough + np.maximum(near - weights, 0))


def unrest(
    residual: np.ndarray, usual: np.ndarray, axes: Axes, pixel: float, step: float
) -> np.ndarray:
    """How lively the small scales are near each cell just now, relative to a `usual` variance.

    `residual` has NaN in its gaps. Without data nearby the answer is one.
    """

    def near(cube: np.ndarray, length: float) -> np.ndarray:
        return along_space(cube, *(_kernel(axis, length * pixel, 2) for axis in (axes.y, axes.x)))

    seen = (~np.isnan(residual)).astype(np.float32)
    known = np.nan_to_num(residual)
    detail = (
        known - near(known, UNREST_DETAIL) / (near(seen, UNREST_DETAIL) + np.float32(0.3))
    ) * seen
    in_time = _kernel(axes.days, UNREST_TIME * step, 1)
    energy, count = (
        along_time(near(cube, UNREST_LENGTH), in_time) for cube in (detail**2 / usual, seen)
    )
    return (energy + UNREST_PRIOR * UNREST_SHARE) / ((count + UNREST_PRIOR) * UNREST_SHARE)
