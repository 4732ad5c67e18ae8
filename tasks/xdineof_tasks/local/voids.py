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
TIMES = (0.0, 0.7, 3.0)
"""In time steps."""
SCALES = [(length, time) for length in LENGTHS for time in TIMES]
FAR = SCALES.index((12.0, 3.0))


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
