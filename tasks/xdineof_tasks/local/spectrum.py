"""A tile's covariance, made diagonal by one orthogonal transform along each axis."""

from dataclasses import dataclass

import numpy as np

from xdineof_tasks.local.covariance import (
    Axes,
    Covariance,
    separations,
    spatial_terms,
    temporal_terms,
)


def along_space(cube: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Multiply every image by `rows` along y and by `columns` along x."""
    images, height, width = cube.shape
    return rows @ np.dot(cube.reshape(-1, width), columns.T).reshape(images, height, -1)


def along_time(cube: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return np.dot(matrix, cube.reshape(len(cube), -1)).reshape(-1, *cube.shape[1:])


def _diagonalise(terms: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvectors of the terms' mixture, and each term's variance along each of them."""
    vectors = np.linalg.eigh(np.tensordot(weights, terms, 1))[1]
    # Denormal entries would slow every product down a hundredfold.
    vectors[abs(vectors) < 1e-12] = 0
    return vectors, np.maximum(np.sum((terms @ vectors) * vectors, axis=1), 0)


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
        variances, lengths = covariance.variances, covariance.lengths
        time, in_time = _diagonalise(
            temporal_terms(covariance.time_terms, separations(axes.days)), variances.sum(0)
        )
        rows, in_y = _diagonalise(
            spatial_terms(lengths[:, 0], separations(axes.y)), variances.sum(1)
        )
        columns, in_x = _diagonalise(
            spatial_terms(lengths[:, 1], separations(axes.x)), variances.sum(1)
        )
        in_space = (in_y[:, :, None] * in_x[:, None]).astype(dtype)
        power = along_time(in_space, (variances @ in_time).T.astype(dtype))
        return cls(time.astype(dtype), rows.astype(dtype), columns.astype(dtype), power)

    def to_grid(self, coefficients: np.ndarray) -> np.ndarray:
        return along_time(along_space(coefficients, self.rows, self.columns), self.time)

    def from_grid(self, cube: np.ndarray) -> np.ndarray:
        return along_time(along_space(cube, self.rows.T, self.columns.T), self.time.T)
