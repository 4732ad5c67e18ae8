"""Smoothing 2-D maps that have holes."""

import numpy as np
from scipy.ndimage import gaussian_filter, zoom


def smooth(sums: np.ndarray, counts: np.ndarray, length: float, periodic: bool) -> np.ndarray:
    """The local mean `sums / counts` over `length` pixels. Holes borrow from ever wider means."""
    sums, counts = sums.astype(np.float32), counts.astype(np.float32)
    if max(sums.shape) <= 2:
        return np.full(sums.shape, sums.sum() / max(counts.sum(), 1e-9), np.float32)
    pad = [(0, size % 2) for size in sums.shape]
    halves = [
        np.pad(a, pad).reshape(-1, 2, -(-a.shape[1] // 2), 2).sum(axis=(1, 3))
        for a in (sums, counts)
    ]
    wider = smooth(halves[0], halves[1], max(length / 2, 1.0), periodic)
    wider = zoom(wider, 2, order=1, mode="nearest", grid_mode=True)[: len(sums), : sums.shape[1]]
    modes = ["constant", "wrap" if periodic else "constant"]
    if length > 4:
        return gaussian_filter(wider, 1.0, mode=["nearest", "wrap" if periodic else "nearest"])
    near_sums, near_counts = (gaussian_filter(a, length, mode=modes) for a in (sums, counts))
    prior = np.float32(0.3)
    return (near_sums + prior * wider) / (near_counts + prior)
