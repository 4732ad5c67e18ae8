"""The error at pixels that no image sees, which are known only from the pixels around them.

Kriging misses by about the variogram at the distance to the nearest data, and by less in a smooth
field. The variogram is measured around each void, so a front at its edge raises the error in it.
"""

import numpy as np

from xdineof_tasks import maps
from xdineof_tasks.census import without_gaps

LAGS = 2 ** np.arange(7)
"""In pixels."""
ROUGH, SMOOTH, UNKRIGED = 1.25, 0.3, 1.7
"""The error variance over the variogram, if that grows as the lag at most, or as its square."""


def _variogram(values: np.ndarray, lag: int) -> np.ndarray | None:
    """At each pixel, from the pairs that have an end near it."""
    sums = np.zeros((2, *values.shape[1:]), np.float32)
    for cube, own in ((values, sums), (values.swapaxes(1, 2), sums.swapaxes(1, 2))):
        change = cube[:, lag:] - cube[:, :-lag]
        known = without_gaps(change)
        pairs = [np.einsum("tyx,tyx->yx", known, known) / 2, (change == change).sum(axis=0)]
        own[:, lag:] += pairs
        own[:, :-lag] += pairs
    return maps.smooth(sums, max(lag / 2, 2.0), False) if sums[1].any() else None


def variance(values: np.ndarray, distance: np.ndarray, noise: float, kriged: bool) -> np.ndarray:
    """For the pixels of these images, each so many pixels from the nearest one that is seen.

    A fill that is not `kriged`, but a mean of its neighbours, loses the slopes of a smooth field.
    """
    levels: list[np.ndarray] = []
    for lag in LAGS[4 * distance.max() > LAGS].tolist():
        if (found := _variogram(values, lag)) is not None:
            found = np.maximum(found - noise, 0.1 * found) + 1e-12
        elif not levels:
            found = np.ones(distance.shape)
        levels.append(levels[-1] if found is None else found)
    growing = np.maximum.accumulate(levels)
    powers = np.diff(np.log2(growing), axis=0, append=np.log2(growing[-1:]))
    errors = growing * np.interp(powers, [1, 2], [ROUGH, SMOOTH if kriged else UNKRIGED])
    place = np.log2(np.maximum(distance, 1)).clip(max=len(errors) - 1)
    shares = np.maximum(1 - abs(place - np.arange(len(errors))[:, None, None]), 0)
    return (shares * errors).sum(axis=0) * (distance > 0)
