"""A sketch S of a complete matrix X: sums of a few pixels each, with random signs.

The products of different pixels cancel on average, so S.T @ S estimates X.T @ X without bias, and
S has nearly the temporal modes of X. Unlike a Lanczos product, the
sketch of some images needs no others.
"""

from collections.abc import Sequence

import numpy as np

from xdineof_tasks.draws import pixel_draws
from xdineof_tasks.eof import complete
from xdineof_tasks.eof.complete import Modes

SUMS_PER_MODE, FEWEST_MODES = 64, 32
"""On average, the sketch's modes leave one part in `SUMS_PER_MODE` more than the exact ones."""
SETTLED = 0.01
"""As `complete.SETTLED`. Passes over a sketch read nothing, so more of them are worth making."""


def width(modes: int) -> int:
    """How many sums a sketch needs, for so many modes."""
    return SUMS_PER_MODE * max(modes, FEWEST_MODES)


def folded(values: np.ndarray, pixels: np.ndarray, fold: int, seed: int) -> np.ndarray:
    """(image, pixel) values as sums of `fold` pixels each. `pixels` are their flat indices."""
    signed = values * np.where(pixel_draws(seed, pixels) < 0.5, np.float32(-1), np.float32(1))
    count = -(-len(pixels) // fold)
    sums = np.zeros((len(values), count), np.float32)
    for first in range(0, len(pixels), count):
        some = signed[:, first : first + count]
        sums[:, : some.shape[1]] += some
    return sums


def leading_modes(sketches: Sequence[np.ndarray], modes: int, seed: int) -> Modes:
    """Find the leading modes from each member's (image, sum) sketch."""
    squares = sum(float(np.einsum("ts,ts->t", each, each).sum(dtype=float)) for each in sketches)

    def multiply(block: np.ndarray) -> tuple[np.ndarray, float]:
        block = block.astype(np.float32)
        return np.array([each @ (each.T @ block) for each in sketches], float), squares

    return complete.from_products(multiply, len(sketches[0]), modes, seed, SETTLED)
