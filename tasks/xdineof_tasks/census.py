"""Counts and moments of the observations in a block."""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike


class Extreme(NamedTuple):
    """The largest value and how often it occurs. Adding two keeps the larger."""

    value: float
    times: int

    def __add__(self, other: "Extreme") -> "Extreme":  # type: ignore[override]
        if self.value == other.value:
            return Extreme(self.value, self.times + other.times)
        return max(self, other)


def without_gaps(values: np.ndarray) -> np.ndarray:
    """Zero in place of NaN, several times faster than by a masked copy."""
    known = np.fmax(values, 0)
    known += np.fmin(values, 0)
    return known


def moments(values: np.ndarray) -> np.ndarray:
    """The count, sum and sum of squares of the finite values of a cube."""
    return np.asarray(moments_of_images(values).sum(axis=0))


def moments_of_images(values: np.ndarray) -> np.ndarray:
    """The `moments` of each image, as (image, 3)."""
    each = np.zeros((len(values), 3))
    for row, image in zip(each, values, strict=True):
        finite = image[np.isfinite(image)].astype(float)
        row[:] = finite.size, finite.sum(), finite @ finite
    return each


def extremes(values: np.ndarray) -> tuple[Extreme, Extreme]:
    """Return the largest of the negated values and the largest of the values, ignoring NaN."""
    low = np.fmin.reduce(values, axis=None, initial=np.inf)
    high = np.fmax.reduce(values, axis=None, initial=-np.inf)
    return (
        Extreme(-float(low), int(np.count_nonzero(values == low))),
        Extreme(float(high), int(np.count_nonzero(values == high))),
    )


def coverage(values: np.ndarray, dtype: DTypeLike = np.int32) -> tuple[np.ndarray, np.ndarray]:
    """Observations in each pixel; and in each image, with those whose neighbour is observed too.

    Neighbours are the pairs of columns 2j and 2j + 1, which no block boundary separates.
    """
    seen = np.isfinite(values)
    paired = seen[:, :, 1::2] & seen[:, :, :-1:2]
    per_image = [
        (np.count_nonzero(a), 2 * np.count_nonzero(b)) for a, b in zip(seen, paired, strict=True)
    ]
    return seen.view(np.uint8).sum(axis=0, dtype=dtype), np.array(per_image).reshape(-1, 2)


def roughness(values: np.ndarray) -> np.ndarray:
    """Estimate the noise variance along each axis, as (axis, 2) sums and counts.

    Third differences remove a smooth signal and multiply the noise variance by 20.
    """
    sums = np.zeros((3, 2))
    for axis in range(3):
        if values.shape[axis] > 3:
            differences = np.diff(values, 3, axis)
            known = without_gaps(differences).astype(float)
            sums[axis] = np.vdot(known, known) / 20, np.count_nonzero(differences == differences)
    return sums
