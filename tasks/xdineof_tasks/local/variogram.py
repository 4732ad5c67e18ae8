"""The empirical space-time variogram."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from xdineof_tasks.census import without_gaps
from xdineof_tasks.local.covariance import Axes
from xdineof_tasks.local.waters import Shores

PIXEL_LAGS = (1, 2, 3, 5, 8, 12, 18, 27, 40)
IMAGE_LAGS = (0, 1, 2, 3, 4, 6, 8, 12, 16, 24)
PAIRED_OBSERVATIONS = 15_000
"""A window with many times more observations is measured from a part of its pixels."""


@dataclass(frozen=True)
class Variogram:
    """Half mean squared differences, one for each class of separation."""

    lags: np.ndarray
    """(N, 3): separation in days, and along y and x."""
    steps: np.ndarray
    """(N, 3): the same in images, rows and columns."""
    values: np.ndarray
    counts: np.ndarray

    @classmethod
    def join(cls, parts: list["Variogram"]) -> "Variogram":
        """Pool the classes of several windows that have nearly the same separation."""
        lags, steps, values, counts = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("lags", "steps", "values", "counts")
        )
        classes = np.column_stack([steps, np.round(6 * np.log(lags + 1e-12)).clip(-200, 200) + 200])
        keys = classes.astype(np.int64) @ 512 ** np.arange(6, dtype=np.int64)[::-1]
        _, first, index = np.unique(keys, return_index=True, return_inverse=True)
        total = np.bincount(index, counts)
        pooled = [np.bincount(index, counts * column) / total for column in (*lags.T, values)]
        return cls(np.column_stack(pooled[:3]), steps[first], pooled[3], total)


def measure(values: np.ndarray, axes: Axes, stride: int = 1) -> Variogram:
    """The variogram of a (time, y, x) window with NaN in its gaps.

    Pairs start at one in `stride` rows and columns.
    """
    nt, ny, nx = values.shape
    # With time last, picking pixels copies whole series.
    series = np.ascontiguousarray(values.reshape(nt, -1).T, np.float32)
    seen, data = (series == series).astype(np.float32), without_gaps(series)
    # Differences ignore the mean, and float32 products are more exact without it.
    data -= seen * np.float32(data.sum(dtype=float) / max(seen.sum(), 1))
    shifts = (
        [(0, 0)] + [(s, 0) for s in PIXEL_LAGS if s < ny] + [(0, s) for s in PIXEL_LAGS if s < nx]
    )
    pairs = [(t, t + lag) for lag in IMAGE_LAGS for t in range(nt - lag)]
    first, second = np.array(pairs).T
    sums = np.empty((2, len(shifts), nt, nt))
    for index, (dy, dx) in enumerate(shifts):
        starts = np.add.outer(_some(ny - dy, stride) * nx, _some(nx - dx, stride)).ravel()
        a, wa, b, wb = (
            layer.take(pixels, axis=0)
            for pixels in (starts, starts + dy * nx + dx)
            for layer in (data, seen)
        )
        sums[:, index] = (a * a).T @ wb + wa.T @ (b * b) - 2 * (a.T @ b), wa.T @ wb
    # Squared differences and their counts, between two images in either order.
    squares, counts = (sums + sums.mT)[:, :, first, second]
    counts[0, first == second] = 0
    shift, pair = kept = np.nonzero(counts)
    distances = np.array([(_span(axes.y, dy), _span(axes.x, dx)) for dy, dx in shifts])
    lags = np.column_stack([(axes.days[second] - axes.days[first])[pair], distances[shift]])
    steps = np.column_stack([(second - first)[pair], np.array(shifts)[shift]])
    halves = np.maximum(squares[kept], 0) / counts[kept] / 2
    return Variogram.join([Variogram(lags, steps, halves, counts[kept])])


def window_sums(values: np.ndarray, mean_noise: float, sea: np.ndarray, axes: Axes) -> tuple:
    """Measure one window's largest water. The results of several add up for `Measurement.of`.

    `mean_noise` is the mean noise variance of the values, relative to a typical observation's.
    """
    main, *others = Shores.of(sea).waters(values)
    if others:
        values = np.where(main, values, np.float32(np.nan))
    count, known = np.count_nonzero(values == values), without_gaps(values)
    stride = int(np.clip(np.sqrt(count / PAIRED_OBSERVATIONS) + 0.5, 1, 4))
    measured = measure(values, axes, stride)
    classes = measured.lags, measured.steps, measured.values, measured.counts * stride**2
    return [classes], np.array([count, count * mean_noise, np.vdot(known, known)])


class Measurement(NamedTuple):
    """What some windows show of a field, all together."""

    variogram: Variogram
    mean_square: float
    typical_noise: float
    """A typical observation's noise variance, over the mean of all."""

    @classmethod
    def of(cls, total: tuple) -> "Measurement":
        """Pool the `total` of some `window_sums`."""
        parts, (count, noise, squares) = total
        pooled = Variogram.join([Variogram(*part) for part in parts])
        return cls(pooled, max(squares / max(count, 1), 1e-12), count / noise if count else 1.0)

    @staticmethod
    def count_in(total: tuple) -> float:
        """Return the number of observations behind such a `total`."""
        return float(total[1][0])


@cache
def _some(size: int, stride: int) -> np.ndarray:
    """Unevenly, since even steps could fall in with parcels, scan lines or a resampled grid."""
    steps = np.arange(0, size, stride)
    within = (0.618034 * np.arange(len(steps)) % 1 * stride).astype(int)
    return np.minimum(steps + within, size - 1)


def _span(positions: np.ndarray, shift: int) -> float:
    return float(np.mean(abs(positions[shift:] - positions[: len(positions) - shift])))
