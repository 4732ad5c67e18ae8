"""A multilevel preconditioner for the parts of a tile's field that lie under clouds.

A spectral preconditioner assumes that observations are spread evenly, so conjugate gradients
take hundreds of iterations to find the shapes that hide in gaps. Splines at a few spacings fit
into gaps of every size. Each spline's series is solved exactly, as a banded system in time.
"""

import numpy as np

from xdineof_tasks.local.spectrum import Spectrum, along_space, along_time

SPACINGS = (2, 5, 14)


def _splines(size: int, spacing: int) -> np.ndarray:
    """Quadratic B-splines as the rows of a matrix."""
    centres = spacing * np.arange((size - 1) // spacing + 2)
    reach = abs(np.subtract.outer(centres, np.arange(size))) / spacing
    values = np.where(reach < 0.5, 0.75 - reach**2, 0.5 * np.maximum(1.5 - reach, 0) ** 2)
    return values[values.max(axis=1) > 0.3]


def _banded_inverse(covariance: np.ndarray) -> np.ndarray:
    """Three diagonals of the precision in which each image depends on the two before it."""
    size = len(covariance)
    root = np.zeros((size, size + 2))
    # Two independent images before the first make every window of three complete.
    padded = np.eye(size + 2)
    padded[2:, 2:] = covariance
    near = np.arange(size)[:, None] + np.arange(3)
    last = np.linalg.inv(padded[near[:, :, None], near[:, None]])[:, -1]
    np.put_along_axis(root, near, last / np.sqrt(last[:, -1:]), axis=1)
    precision = root[:, 2:].T @ root[:, 2:]
    return np.stack([np.pad(np.diagonal(precision, lag), (lag, 0))[:size] for lag in range(3)])


class Multilevel:
    """Approximates the inverse of diag(stiffness) + Q.T diag(weights) Q on spline subspaces."""

    def __init__(self, spectrum: Spectrum, stiffness: np.ndarray, weights: np.ndarray) -> None:
        self.time = spectrum.time
        self.levels: list[tuple[np.ndarray, np.ndarray]] = []
        images, height, width = weights.shape
        bands = []
        for spacing in [s for s in SPACINGS if s < max(height, width)] or [1]:
            on_y, on_x = (_splines(size, spacing).astype(weights.dtype) for size in (height, width))
            rows, columns = on_y @ spectrum.rows, on_x @ spectrum.columns
            self.levels.append((rows, columns))
            prior = along_space(stiffness, rows**2, columns**2).astype(float)
            central = prior[:, len(rows) // 2, len(columns) // 2]
            vectors = self.time.astype(float)
            covariance = (vectors / central) @ vectors.T
            band = _banded_inverse(covariance)[:, :, None] * (prior.sum(0).ravel() / central.sum())
            band[0] += along_space(weights, on_y**2, on_x**2).reshape(images, -1)
            bands.append(band)
        self._factorise(np.concatenate(bands, axis=2), weights.dtype)

    def _factorise(self, bands: np.ndarray, dtype: np.dtype) -> None:
        """L D L.T of every spline's system at once, in place."""
        pivots, first, second = bands
        for t in range(1, len(pivots)):
            if t > 1:
                first[t] -= second[t] * first[t - 1]
                pivots[t] -= second[t] ** 2 / pivots[t - 2]
                second[t] /= pivots[t - 2]
            pivots[t] -= first[t] ** 2 / pivots[t - 1]
            first[t] /= pivots[t - 1]
        self.inverse_pivots = (1 / pivots).astype(dtype)
        self.first, self.second = first.astype(dtype), second.astype(dtype)

    def _solve(self, series: np.ndarray) -> None:
        first, second, images = self.first, self.second, len(series)
        for t in range(1, images):
            series[t] -= first[t] * series[t - 1] + second[t] * series[t - 2]
        series *= self.inverse_pivots
        for t in range(images - 2, -1, -1):
            series[t] -= first[t + 1] * series[t + 1]
            if t < images - 2:
                series[t] -= second[t + 2] * series[t + 2]

    def apply(self, residual: np.ndarray) -> np.ndarray:
        images, _, width = residual.shape
        # The levels share the two large products along x.
        columns = np.vstack([columns for _, columns in self.levels])
        edges = np.cumsum([len(columns) for _, columns in self.levels])[:-1]
        narrow = np.dot(residual.reshape(-1, width), columns.T).reshape(images, -1, len(columns))
        parts = np.split(narrow, edges, axis=2)
        coarse = [
            (rows @ part).reshape(images, -1)
            for (rows, _), part in zip(self.levels, parts, strict=True)
        ]
        series = along_time(np.hstack(coarse), self.time)
        self._solve(series)
        solved = np.split(
            along_time(series, self.time.T), np.cumsum([c.shape[1] for c in coarse])[:-1], axis=1
        )
        for (rows, _), part, values in zip(self.levels, parts, solved, strict=True):
            np.matmul(rows.T, values.reshape(images, len(rows), -1), out=part)
        return np.dot(narrow.reshape(-1, len(columns)), columns).reshape(residual.shape)
