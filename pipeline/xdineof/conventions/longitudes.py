"""Longitudes, in degrees, where a whole turn makes no difference."""

import numpy as np

ROUNDING = 1e-4
"""A few float32 steps at 360 degrees."""


def wrapped(longitude: np.ndarray, rounding: float = ROUNDING) -> np.ndarray:
    """From -180 up to 180, both less `rounding`. Values already there are kept bit for bit."""
    return longitude - 360 * np.floor((longitude + 180 + rounding) / 360)


def east_of(longitude: np.ndarray, origin: float) -> np.ndarray:
    """How far east of `origin`, from 0 up to 360."""
    return (longitude - origin) % 360
