"""Choosing how many of some given patterns to keep, by their misses at validation points."""

from typing import NamedTuple

import numpy as np

from xdineof_tasks import normal

RIDGES = np.geomspace(1, 4**5, 6)
"""The factors on the unexplained variance that are tried for each number of modes."""


class ProjectedImages(NamedTuple):
    amplitudes: np.ndarray
    """The OI amplitudes of all modes, as (image, mode)."""
    squared_misses: np.ndarray
    """The sum of the squared misses at the points, as (ridge, number of modes)."""


def project(
    values: np.ndarray, hidden: np.ndarray, patterns: np.ndarray, residual: float
) -> ProjectedImages:
    """Fit (mode, pixel) patterns to the (image, pixel) values that are not `hidden`.

    `residual` is the variance that the patterns leave unexplained.
    """
    weights, values = (~np.isnan(values) & ~hidden).astype("f4"), np.nan_to_num(values)
    modes = len(patterns)
    information, scores = normal.normal_equations(patterns, values, weights)
    amplitudes = normal.solve(information, scores, np.full(modes, residual, "f4"))
    squares = np.zeros((len(RIDGES), modes))
    for t in np.flatnonzero(hidden.any(axis=1)):
        matrix = normal.unpack(information[t]).astype(float)
        for row, ridge in zip(squares, RIDGES * residual, strict=True):
            # The leading blocks of one Cholesky factor solve for every number of modes.
            jitter = np.diag(ridge + 1e-5 * matrix.diagonal())
            inverse = np.linalg.inv(np.linalg.cholesky(matrix + jitter))
            terms = (inverse @ scores[t])[:, None] * (inverse @ patterns[:, hidden[t]])
            row += np.sum((np.cumsum(terms, 0) - values[t, hidden[t]]) ** 2, axis=1)
    return ProjectedImages(amplitudes, squares)


def misses_by_modes(amplitudes: np.ndarray, design: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the (mode, point) misses with 1, 2, ... of the (point, mode) amplitudes."""
    return np.cumsum(amplitudes.T * design, axis=0) - values
