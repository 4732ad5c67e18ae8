"""How a block of input images differs from the images that a store holds for the same times."""

from typing import NamedTuple

import numpy as np

MANY_VALUES = 32
"""Fewer may well be equal in a real image."""


class Difference(NamedTuple):
    """Counts of the cells of one image. They add up over its blocks."""

    lost: int
    """Stored values that the input lacks."""
    altered: int
    """Stored values that the input gives otherwise, and not merely rounded to float32."""
    gained: int
    refined: int = 0
    """Equal to float32 rounding, where the input has more digits."""
    wiped: int = 0
    """Stored values in chunks of the input that hold nothing, or one number throughout."""
    scattered: int = 0
    """Lost in its other chunks."""


def checksums(values: np.ndarray, errors: np.ndarray | None, dtype: np.dtype) -> np.ndarray:
    """For each image a number that adds up, wrapping around, however the image is cut.

    It is that of the values once they are of type `dtype`.
    """
    sums = np.zeros(len(values), np.int64)
    for cube in (values,) if errors is None else (values, errors):
        for t, image in enumerate(cube):
            known = image[~np.isnan(image)].astype(dtype).astype(float)
            # A float32 leaves the low bits empty, and a zero must count too.
            bits = known.view(np.int64)
            sums[t : t + 1] += ((bits ^ (bits >> 29)) * 2 + 1).sum()
    return sums


def _flat(image: np.ndarray, starts: list[np.ndarray]) -> np.ndarray:
    """For each chunk, whether it holds one number in every cell, or in many and gaps elsewhere."""
    low, high = (_by_chunk(extreme, image, starts) for extreme in (np.minimum, np.maximum))
    least, most = (_by_chunk(extreme, image, starts) for extreme in (np.fmin, np.fmax))
    values = _by_chunk(np.add, (~np.isnan(image)).astype(np.int32), starts)
    return (low == high) | ((least == most) & (values >= MANY_VALUES))


def _by_chunk(operation: np.ufunc, image: np.ndarray, starts: list[np.ndarray]) -> np.ndarray:
    return operation.reduceat(operation.reduceat(image, starts[1], axis=1), starts[0], axis=0)


def difference(
    stored: np.ndarray,
    given: np.ndarray,
    starts: list[np.ndarray] | None = None,
    tolerance: float = 0.0,
) -> Difference:
    """Compare two images. `starts` are the first row and column of each of the input's chunks.

    A chunk that was never written reads as its fill value, which is missing or else one number.
    """
    had, has = ~np.isnan(stored), ~np.isnan(given)
    lost, both = had & ~has, had & has
    altered = refined = both & (stored != given)
    if altered.any():
        with np.errstate(over="ignore"):
            refined = altered & (stored == given.astype(np.float32))
            altered = altered & ~refined & (stored.astype(np.float32) != given)
        if tolerance:
            close = altered & np.isclose(stored, given, tolerance, 0)
            altered, refined = altered & ~close, refined | close
    counts = Difference(*(int(np.count_nonzero(at)) for at in (lost, altered, has & ~had, refined)))
    if starts is None or not counts.lost + counts.altered:
        return counts
    varied = _by_chunk(np.fmin, stored, starts) < _by_chunk(np.fmax, stored, starts)
    wiped = ~_by_chunk(np.logical_or, has, starts) | (_flat(given, starts) & varied)
    displaced, missing = (
        _by_chunk(np.add, at.astype(int), starts) for at in (lost | altered, lost)
    )
    return counts._replace(wiped=int(displaced[wiped].sum()), scattered=int(missing[~wiped].sum()))
