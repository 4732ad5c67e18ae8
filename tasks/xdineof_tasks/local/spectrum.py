"""A tile's covariance, made diagonal by one orthogonal transform along each axis."""

from dataclasses import dataclass

import numpy as np

from xdineof_tasks.local.binning import bin_means, binned
from xdineof_tasks.local.covariance import (
    Axes,
    Covariance,
    separations,
    spatial_terms,
    temporal_terms,
)

SMALL_PRODUCT = 1_000_000
"""In a product of up to so many multiplications, OpenBLAS does not first copy its operands, which
saves a third."""


def along_rows(cube: np.ndarray, columns: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """Multiply every image by `columns` along x, into a contiguous `out` if there is one."""
    images, height, width = cube.shape
    if height * columns.size <= SMALL_PRODUCT:
        return np.matmul(cube, np.ascontiguousarray(columns.T), out=out)
    flat = None if out is None else out.reshape(images * height, -1)
    return np.matmul(cube.reshape(-1, width), columns.T, out=flat).reshape(images, height, -1)


def along_space(cube: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Multiply every image by `rows` along y and by `columns` along x."""
    return rows @ along_rows(cube, columns)


def along_time(cube: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return (matrix @ cube.reshape(len(cube), -1)).reshape(-1, *cube.shape[1:])


def _diagonalise(terms: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvectors of the terms' mixture, and each term's variance along each of them."""
    vectors = np.linalg.eigh(np.tensordot(weights, terms, 1))[1]
    # Denormal entries would slow every product down a hundredfold.
    vectors[abs(vectors) < 1e-12] = 0
    turned = np.dot(terms.reshape(-1, len(vectors)), vectors).reshape(terms.shape)
    return vectors, np.maximum(np.einsum("jik,ik->jk", turned, vectors), 0)


@dataclass(frozen=True)
class Spectrum:
    """B = Q diag(power) Q.T, with Q the Kronecker product of `time`, `rows` and `columns`.

    This is exact for one separable term. The terms of a sum nearly commute: on even axes the
    vectors are close to cosines. Unlike cosines they need no padding, and follow uneven axes.
    """

    time: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    power: np.ndarray

    @classmethod
    def of(cls, covariance: Covariance, axes: Axes, dtype: type = np.float32) -> "Spectrum":
        return TileCovariance.of(covariance, axes).spectrum(dtype)

    def to_grid(self, coefficients: np.ndarray) -> np.ndarray:
        return along_space(along_time(coefficients, self.time), self.rows, self.columns)

    def from_grid(self, cube: np.ndarray) -> np.ndarray:
        return along_time(along_space(cube, self.rows.T, self.columns.T), self.time.T)

    def leading(self, worth: np.ndarray, negligible: float) -> "Spectrum":
        """Drop the vectors along y, and those along x, whose modes together have a `worth` that is
        `negligible`."""
        kept = []
        for sums in (worth.sum(axis=(0, 2)), worth.sum(axis=(0, 1))):
            rising = np.argsort(sums)
            kept.append(np.sort(rising[np.searchsorted(sums[rising[:-1]].cumsum(), negligible) :]))
        y, x = kept
        power = self.power.take(y, axis=1).take(x, axis=2)
        return Spectrum(self.time, self.rows.take(y, axis=1), self.columns.take(x, axis=1), power)


@dataclass(frozen=True)
class TileCovariance:
    """A covariance on one tile: diagonal in time, and a matrix for each term along y and x."""

    time: np.ndarray
    in_time: np.ndarray
    """(spatial term, temporal vector): variances."""
    along_y: np.ndarray
    along_x: np.ndarray

    @classmethod
    def of(cls, covariance: Covariance, axes: Axes) -> "TileCovariance":
        variances, lengths = covariance.variances, covariance.lengths
        time, in_time = _diagonalise(
            temporal_terms(covariance.time_terms, separations(axes.days)), variances.sum(0)
        )
        along_y, along_x = (
            spatial_terms(along_axis, separations(positions))
            for along_axis, positions in zip(lengths.T, (axes.y, axes.x), strict=True)
        )
        return cls(time, variances @ in_time, along_y, along_x)

    @property
    def weights(self) -> np.ndarray:
        """The variance of each spatial term."""
        return self.in_time.mean(axis=1)

    def variance(self) -> float:
        """Return the variance of a typical cell."""
        in_y, in_x = (np.einsum("jii->ji", a).mean(axis=1) for a in (self.along_y, self.along_x))
        return float(self.weights @ (in_y * in_x))

    def binned(self) -> "TileCovariance":
        """The covariance of the means over 2 x 2 pixels."""
        along_y, along_x = binned(self.along_y), binned(self.along_x)
        return TileCovariance(self.time, self.in_time, along_y, along_x)

    def from_bins(self) -> list[np.ndarray]:
        """Return the (pixel, bin) matrices, along y and x, that predict pixels from the means of
        bins."""
        result = []
        for terms in (self.along_y, self.along_x):
            # What is confined to one pixel would make the prediction blocky.
            shared = self.weights * (terms[:, 0, min(1, terms.shape[1] - 1)] > 0)
            with_bins = bin_means(
                np.tensordot(shared if shared.any() else self.weights, terms, 1), 0
            )
            between = bin_means(with_bins, 1)
            ridge = 1e-6 * between.diagonal().mean() * np.eye(len(between))
            result.append(np.linalg.solve(between + ridge, with_bins).T)
        return result

    def spectrum(self, dtype: type = np.float32) -> Spectrum:
        (rows, in_y), (columns, in_x) = (
            _diagonalise(terms, self.weights) for terms in (self.along_y, self.along_x)
        )
        in_space = (in_y[:, :, None] * in_x[:, None]).astype(dtype)
        power = along_time(in_space, self.in_time.T.astype(dtype))
        return Spectrum(self.time.astype(dtype), rows.astype(dtype), columns.astype(dtype), power)
