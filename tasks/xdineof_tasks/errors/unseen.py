"""The error at pixels that no image sees, which are known only from the pixels around them.

Kriging misses by about the variogram at the distance to the nearest data, and by less in a smooth
field. The variogram is measured around each void, so a front at its edge raises the error in it.
"""

import numpy as np
from scipy.ndimage import distance_transform_edt

from xdineof_tasks import maps
from xdineof_tasks.census import without_gaps
from xdineof_tasks.local import neighbours

LAGS = 2 ** np.arange(7)
"""The separations at which the variogram is measured, in pixels."""
ROUGH, SMOOTH, UNKRIGED = 1.25, 0.3, 1.7
"""The error variance over the variogram, if that grows as the lag at most, or as its square."""
REACH = 48
"""A pixel that is further than this from data takes the error of those at that distance."""
LENGTHS, WIDER_PIXELS = (12.0, 6.0, 3.0, 1.5), 0.05
"""The lengths of the means that `interpolated` blends. A wider mean counts for so many pixels."""


def _variogram(values: np.ndarray, lag: int) -> np.ndarray | None:
    """Measure the variogram at one lag for each pixel, from the pairs that have an end near it."""
    sums = np.zeros((2, *values.shape[1:]), np.float32)
    for cube, its_sums in ((values, sums), (values.swapaxes(1, 2), sums.swapaxes(1, 2))):
        change = cube[:, lag:] - cube[:, :-lag]
        known = without_gaps(change)
        pairs = [np.einsum("tyx,tyx->yx", known, known) / 2, (change == change).sum(axis=0)]
        its_sums[:, lag:] += pairs
        its_sums[:, :-lag] += pairs
    return maps.smooth(sums, max(lag / 2, 2.0), False) if sums[1].any() else None


def variance(values: np.ndarray, distance: np.ndarray, noise: float, kriged: bool) -> np.ndarray:
    """For the pixels of these images, each so many pixels from the nearest one that is seen.

    A fill that is not `kriged`, but a mean of its neighbours, loses the slopes of a smooth field.
    """
    levels: list[np.ndarray] = []
    for lag in LAGS[4 * distance.max() > LAGS].tolist():
        if (level := _variogram(values, lag)) is not None:
            level = np.maximum(level - noise, 0.1 * level) + 1e-12
        elif not levels:
            level = np.ones(distance.shape)
        levels.append(levels[-1] if level is None else level)
    growing = np.maximum.accumulate(levels)
    powers = np.diff(np.log2(growing), axis=0, append=np.log2(growing[-1:]))
    errors = growing * np.interp(powers, [1, 2], [ROUGH, SMOOTH if kriged else UNKRIGED])
    place = np.log2(np.maximum(distance, 1)).clip(max=len(errors) - 1)
    shares = np.maximum(1 - abs(place - np.arange(len(errors))[:, None, None]), 0)
    return (shares * errors).sum(axis=0) * (distance > 0)


def weighted_variance(
    values: np.ndarray, counts: np.ndarray, noise: float, kriged: bool
) -> np.ndarray:
    """Return the `variance` times a weight, and that weight, as (2, row, column).

    `counts` is each pixel's number of observations, and negative on land. The weight is zero beyond
    `REACH` and grows towards it, so that a smooth mean carries those errors into wider voids.
    """
    distance = distance_transform_edt(counts <= 0) * (counts == 0)
    weight = 1e-12 * (counts != 0) + (distance / REACH) ** 4 * (distance <= REACH)
    return np.array([weight * variance(values, distance, noise, kriged), weight], np.float32)


def interpolated(values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Replace each pixel's values by a mean of the `seen` pixels around it, the nearest first."""
    weights, mean = seen.astype(np.float32), values
    for length in LENGTHS:
        sums, counts = (neighbours.sums(each, length) for each in (values * weights, weights))
        mean = (sums + WIDER_PIXELS * mean) / (counts + WIDER_PIXELS)
    return mean
