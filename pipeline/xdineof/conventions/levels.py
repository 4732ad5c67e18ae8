"""Choosing and naming a depth or height by its value."""

import numpy as np
from numpy.typing import ArrayLike

ROUNDING = 1e-4
"""Five digits, the fewest that messages show of a level, must be enough to choose it."""


def at_level(levels: ArrayLike, level: float) -> np.ndarray:
    """Which of `levels` are `level`, but for rounding."""
    return np.isclose(np.asarray(levels, float), level, rtol=ROUNDING)


def level_name(variable: str, level: float) -> str:
    """What one of a variable's levels goes by within a run. `Settings.variable` undoes it."""
    return f"{variable}@{level + 0:g}"
