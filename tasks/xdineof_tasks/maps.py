"""Smoothing 2-D maps that have holes."""

import numpy as np
from scipy.ndimage import gaussian_filter, zoom

from xdineof_tasks.local.binning import bin_sums


def coarsened(sums: np.ndarray, levels: int) -> np.ndarray:
    for _ in range(levels):
        sums = bin_sums(sums)
    return sums


def smooth(
    sums: np.ndarray,
    length: float,
    periodic: bool,
    prior: float = 0.3,
    wide: tuple[int, np.ndarray] | None = None,
) -> np.ndarray:
    """The local mean `sums[0] / sums[1]` over `length` pixels. Holes borrow from ever wider means.

    The next wider mean counts for `prior` observations. For a part of a map, `wide` gives a
    number of halvings and the result at that resolution.
    """
    if wide and not wide[0]:
        return wide[1]
    sums, (_, height, width) = sums.astype(np.float32, copy=False), sums.shape
    if max(height, width) <= 2 and not wide:
        return np.full((height, width), sums[0].sum() / max(sums[1].sum(), 1e-9), np.float32)
    wider = smooth(
        bin_sums(sums), max(length / 2, 1.0), periodic, prior, wide and (wide[0] - 1, wide[1])
    )
    wider = zoom(wider, 2, order=1, mode="nearest", grid_mode=True)[:height, :width]
    if length > 4:
        return gaussian_filter(wider, 1.0, mode=["nearest", "wrap" if periodic else "nearest"])
    modes = ["constant", "wrap" if periodic else "constant"]
    near_sums, near_counts = (gaussian_filter(a, length, mode=modes) for a in sums)
    return (near_sums + prior * wider) / (near_counts + prior)
