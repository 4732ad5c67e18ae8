"""A multilevel preconditioner for the parts of a tile's field that lie under clouds.

A spectral preconditioner assumes that observations are spread evenly, so conjugate gradients
take hundreds of iterations to find the shapes that hide in gaps. Splines at a few spacings fit
into gaps of every size. Each spline's series is solved exactly, as a banded system in time.
"""

import numpy as np

from xdineof_tasks.local.banded import Banded
from xdineof_tasks.local.spectrum import Spectrum, along_rows, along_space

SPACINGS = (2, 5, 14)
WHITE_SHARE = 0.15
"""The share of the noise that the splines take for signal. That bounds B^-1, and `signal_share`
filters it out again."""


def signal_share(spectrum: Spectrum, weights: np.ndarray) -> np.ndarray:
    """Return the share of each mode's power that is signal, beside the `WHITE_SHARE` of the
    noise."""
    return spectrum.power / (spectrum.power + WHITE_SHARE / weights.max())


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
    """Approximates the inverse of diag(1 / power) + Q.T diag(weights) Q on spline subspaces."""

    def __init__(self, spectrum: Spectrum, weights: np.ndarray) -> None:
        images, height, width = weights.shape
        white, self._signal = WHITE_SHARE / weights.max(), signal_share(spectrum, weights)
        stiffness, weights = 1 / (spectrum.power + white), weights / (1 - white * weights)
        vectors, along_y, along_x, bands = spectrum.time.astype(float), [], [], []
        for spacing in [s for s in SPACINGS if s < max(height, width)] or [1]:
            on_y, on_x = (_splines(size, spacing).astype(weights.dtype) for size in (height, width))
            rows, columns = on_y @ spectrum.rows, on_x @ spectrum.columns
            along_y.append(rows)
            along_x.append(columns)
            prior = along_space(stiffness, rows**2, columns**2).astype(float)
            central = prior[:, len(rows) // 2, len(columns) // 2]
            covariance = (vectors / central) @ vectors.T
            band = _banded_inverse(covariance)[:, :, None] * (prior.sum(0).ravel() / central.sum())
            band[0] += along_space(weights, on_y**2, on_x**2).reshape(images, -1)
            bands.append(band)
        self._systems = Banded(np.concatenate(bands, axis=2), weights.dtype)
        self._time = spectrum.time
        # The levels share the large products along x and in time, and so these two arrays.
        self._columns = np.vstack(along_x)
        self._narrow = np.empty((*stiffness.shape[:2], len(self._columns)), weights.dtype)
        self._coarse = np.empty_like(self._systems.series)
        parts = np.split(self._narrow, np.cumsum([len(each) for each in along_x])[:-1], axis=2)
        series = np.split(self._coarse, np.cumsum([band.shape[2] for band in bands])[:-1], axis=1)
        self._levels = [
            (rows, part, of_level.reshape(images, len(rows), -1))
            for rows, part, of_level in zip(along_y, parts, series, strict=True)
        ]

    def apply(self, residual: np.ndarray) -> np.ndarray:
        along_rows(self._signal * residual, self._columns, self._narrow)
        for rows, narrow, coarse in self._levels:
            np.matmul(rows, narrow, out=coarse)
        series = np.matmul(self._time, self._coarse, out=self._systems.series)
        self._systems.solve()
        np.matmul(self._time.T, series, out=self._coarse)
        for rows, narrow, coarse in self._levels:
            np.matmul(rows.T, coarse, out=narrow)
        correction = along_rows(self._narrow, self._columns.T)
        return np.multiply(correction, self._signal, out=correction)
