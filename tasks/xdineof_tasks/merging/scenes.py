"""A scene is what one file of one source shows in one time step, averaged by cell."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.ndimage import uniform_filter

from xdineof_tasks.merging.binning import Binned

Window = tuple[slice, slice]
SHARED_ERROR = 0.05
"""The pixels of one cell share so much of their error variance, which averaging does not lessen."""


class Scene(NamedTuple):
    source: int
    cells: Binned
    noise_squares: float = 0.0
    """With `noise_count`, what `white_noise` found in the scene's own pixels."""
    noise_count: int = 0


@dataclass(frozen=True, eq=False)
class CellImage:
    """A scene as arrays over the window that it reaches, with NaN where it has no value."""

    window: Window
    values: np.ndarray
    variance: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, cells: Binned, pixel_variance: float) -> Self:
        """The pixels have `pixel_variance` unless they declare their own."""
        top, left = int(cells.rows.min()), int(cells.columns.min())
        window = slice(top, int(cells.rows.max()) + 1), slice(left, int(cells.columns.max()) + 1)
        of_pixel = np.where(np.isnan(cells.declared), pixel_variance, cells.declared)
        variance = of_pixel * remaining_share(cells.counts)
        layers = np.full((3, window[0].stop - top, window[1].stop - left), np.nan, np.float32)
        layers[:, cells.rows - top, cells.columns - left] = cells.values, variance, cells.counts
        return cls(window, *layers)


def remaining_share(counts: np.ndarray) -> np.ndarray:
    """Return the share of one pixel's error variance that remains in the mean of so many."""
    return SHARED_ERROR + (1 - SHARED_ERROR) / np.maximum(counts, 1)


class WeightedMean:
    """The mean of some images in each cell of a grid, weighted by their errors."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self.weights, self.sums, self.counts, self._shares = np.zeros((4, *shape))

    def add(self, image: CellImage, sign: int = 1) -> None:
        """A cell that holds a part of a wide pixel gets only that part of the pixel's weight."""
        seen = np.isfinite(image.values)
        weights = np.where(seen, sign * np.minimum(image.counts, 1) / image.variance, 0)
        self.weights[image.window] += weights
        self._shares[image.window] += weights * np.fmin(image.counts, 1)
        self.sums[image.window] += weights * np.where(seen, image.values, 0).astype(float)
        self.counts[image.window] += np.where(seen, sign * image.counts, 0)

    def within(self, window: Window) -> CellImage:
        counts = self.counts[window]
        # Taking an image out again may leave a remainder of rounding.
        weights = np.where(counts > 1e-9, self.weights[window], np.nan)
        layers = self.sums[window] / weights, 1 / weights, counts
        return CellImage(window, *(layer.astype(np.float32) for layer in layers))

    def independent_share(self) -> np.ndarray:
        """Return for each cell the share of its error that it does not have in common with others.

        That is 1 unless wide pixels reach it. The `variance` of a mean is that of an independent
        observation of the same weight, and this share of it is the cell's own error variance.
        """
        return np.asarray(self._shares / np.where(self.weights > 0, self.weights, np.nan))

    def whole(self) -> CellImage:
        return self.within((slice(0, self.sums.shape[0]), slice(0, self.sums.shape[1])))


def box_sums(values: np.ndarray, side: int) -> np.ndarray:
    """Sum over the square of this odd `side` around each cell."""
    return np.asarray(uniform_filter(values, side, float, mode="constant")) * side**2


def mean_of_neighbours(values: np.ndarray) -> np.ndarray:
    """Return the mean of the eight cells around each, and NaN where none of them has a value."""
    seen = np.isfinite(values)
    known = np.where(seen, values, 0)
    count = np.rint(box_sums(seen, 3)) - seen
    return (box_sums(known, 3) - known) / np.where(count > 0, count, np.nan)


def robust_std(values: np.ndarray) -> float:
    """Estimate the standard deviation of values about zero, unmoved by a few wild ones."""
    if not len(sizes := np.abs(values)):
        return 0.0
    # The median alone would be zero for values that are mostly equal, as packed ones can be.
    cap = 5 * max(1.48 * np.median(sizes), 0.78 * np.quantile(sizes, 0.8, method="lower"))
    return float(np.sqrt(np.mean(np.square(sizes[sizes <= cap], dtype=float))))
