"""Find where the level of a whole series of images jumps, as it does when a packing changes."""

from typing import NamedTuple

import numpy as np

SIDE, FEWEST_IMAGES, FEWEST_CELLS = 4, 7, 20
"""Up to so many images on each side of a jump are compared, in a series of at least so many that
have so many values each."""
SUDDEN = 8.0
"""A jump is so many times the change that nine in ten of the other steps stay within."""
SUSPECTS = 9
"""So many of the largest steps are looked at."""
LONGEST_PAUSE = 3.0
"""Across a pause of more than so many usual steps, the sea itself may have changed that much."""


class Shift(NamedTuple):
    image: int
    """The first one at the new level."""
    before: float
    after: float


def largest_shift(moments: np.ndarray, days: np.ndarray) -> Shift | None:
    """Return the largest lasting jump in the mean of the images, or None if none is suspect.

    The `moments` are the count, the sum and the sum of squares of each image.
    """
    images = np.flatnonzero(moments[:, 0] >= FEWEST_CELLS)
    if len(images) < FEWEST_IMAGES:
        return None
    counts, sums, squares = moments[images].T
    means, pauses = sums / counts, np.diff(days[images])
    spreads = np.sqrt(np.maximum(squares / counts - means**2, 0))
    changes = np.abs(np.diff(means)) * (pauses <= LONGEST_PAUSE * np.median(pauses))
    # One wild image makes two large steps, which must not hide a lasting one.
    suspects = np.argsort(-changes, kind="stable")[:SUSPECTS] + 1
    shifts = (_shift_at(int(first), means, spreads, changes) for first in suspects)
    shift = next(filter(None, shifts), None)
    return shift and shift._replace(image=int(images[shift.image]))


def _shift_at(
    first: int, means: np.ndarray, spreads: np.ndarray, changes: np.ndarray
) -> Shift | None:
    """Return the jump before image `first`, if it is sudden and lasts."""
    if not changes[first - 1]:
        return None
    before, after = slice(max(first - SIDE, 0), first), slice(first, first + SIDE)
    if min(len(means[before]), len(means[after])) < 2:
        return None
    # A change of scale makes all on one side larger, so each step counts by its side's level.
    levels = np.abs([np.median(means[:first]), np.median(means[first:])]) + 1e-30
    scales = np.where(np.arange(len(changes)) < first, *levels) / levels.min()
    is_rescaled = levels.max() > SUDDEN * levels.min() and spreads[[first - 1, first]].max() > (
        SUDDEN * spreads[[first - 1, first]].min()
    )
    usual = np.quantile(np.delete(changes / (scales if is_rescaled else 1), first - 1), 0.9)
    gap = max(means[after].min() - means[before].max(), means[before].min() - means[after].max())
    if gap <= max(SUDDEN * usual, 2 * min(np.median(spreads[before]), np.median(spreads[after]))):
        return None
    return Shift(first, float(np.median(means[before])), float(np.median(means[after])))
