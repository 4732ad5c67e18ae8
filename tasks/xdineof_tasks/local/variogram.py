"""The empirical space-time variogram."""

from dataclasses import dataclass

import numpy as np

from xdineof_tasks.census import without_gaps
from xdineof_tasks.local.covariance import Axes

PIXEL_LAGS = (1, 2, 3, 5, 8, 12, 18, 27, 40)
IMAGE_LAGS = (0, 1, 2, 3, 4, 6, 8, 12, 16, 24)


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
    seen = np.isfinite(values).astype(np.float32)
    # Differences ignore the mean, and float32 products are more exact without it.
    data = without_gaps(values).astype(np.float32, copy=False)
    data -= seen * np.float32(data.sum(dtype=float) / max(seen.sum(), 1))
    shifts = (
        [(0, 0)] + [(s, 0) for s in PIXEL_LAGS if s < ny] + [(0, s) for s in PIXEL_LAGS if s < nx]
    )
    pairs = [(t, t + lag) for lag in IMAGE_LAGS for t in range(nt - lag)]
    first, second = np.array(pairs).T
    parts = []
    for dy, dx in shifts:
        starts = np.add.outer(_some(ny - dy, stride) * nx, _some(nx - dx, stride)).ravel()
        a, wa, b, wb = (
            cube.reshape(nt, -1).take(pixels, axis=1)
            for pixels in (starts, starts + dy * nx + dx)
            for cube in (data, seen)
        )
        squares, counts = _pair_sums(a, wa, b, wb)
        keep = (counts[first, second] > 0) & ((first != second) | (dy + dx > 0))
        i, j = first[keep], second[keep]
        distance = [_span(axes.y, dy), _span(axes.x, dx)]
        lags = np.column_stack([axes.days[j] - axes.days[i], np.tile(distance, (len(i), 1))])
        steps = np.column_stack([j - i, np.tile([dy, dx], (len(i), 1))])
        parts.append(Variogram(lags, steps, squares[i, j] / counts[i, j] / 2, counts[i, j]))
    return Variogram.join(parts)


def _some(size: int, stride: int) -> np.ndarray:
    """Unevenly, since even steps could fall in with parcels, scan lines or a resampled grid."""
    steps = np.arange(0, size, stride)
    within = (0.618034 * np.arange(len(steps)) % 1 * stride).astype(int)
    return np.minimum(steps + within, size - 1)


def _span(positions: np.ndarray, shift: int) -> float:
    return float(np.mean(abs(positions[shift:] - positions[: len(positions) - shift])))


def _pair_sums(
    a: np.ndarray, wa: np.ndarray, b: np.ndarray, wb: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Sums of squared differences, and pair counts, between every two images in either order."""
    squares = ((a * a) @ wb.T + wa @ (b * b).T - 2 * (a @ b.T)).astype(float)
    counts = (wa @ wb.T).astype(float)
    return np.maximum(squares + squares.T, 0), counts + counts.T
