"""Gaussian white noise that depends on a key and a position alone, so that windows agree."""

from functools import cache

import numpy as np

from xdineof_tasks.draws import cell_bits

Key = tuple[int, ...]
"""Names one stream of random numbers, such as a seed, a member and a purpose."""


@cache
def _quantiles() -> np.ndarray:
    from scipy.special import ndtri

    return ndtri((np.arange(2**16) + 0.5) / 2**16).astype(np.float32)


def white_noise(key: Key, times: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return a standard normal number for each combination of these whole numbers."""
    seed = int(np.random.SeedSequence(key).generate_state(1, np.uint64)[0] >> np.uint64(8))
    places = np.add.outer(rows.astype(np.int64) << 32, columns.astype(np.int64))
    bits = cell_bits(seed, times.astype(np.int64), places.ravel())
    bits >>= np.uint32(16)
    return _quantiles().take(bits).reshape(len(times), *places.shape)
