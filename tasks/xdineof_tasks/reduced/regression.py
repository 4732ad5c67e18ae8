"""Ridge regression of every pixel's series on a few time series (Beckers et al. 2014, eq. 28)."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from xdineof_tasks import normal

PRIOR_OBSERVATIONS = 8
"""How many observations the domain's residual variance counts for in each pixel."""

Slab = tuple[slice, np.ndarray, np.ndarray | None]
"""Some images of one area: their place in the record, values, and relative precisions."""


def _given(known: np.ndarray | None) -> tuple[np.ndarray | None, slice | np.ndarray]:
    """The (mode, pixel) coefficients that are known, with zeros for NaN, and the other pixels."""
    if known is None:
        return None, slice(None)
    given = known.reshape(len(known), -1)
    sought = np.flatnonzero(np.isnan(given[0]))
    return np.nan_to_num(given) if len(sought) else given, sought


@dataclass(frozen=True)
class Regression:
    amplitudes: np.ndarray
    """(image, mode). Images whose row is zero are ignored."""
    ridge: np.ndarray
    residual: float
    """The variance that the modes are expected to leave."""

    def sums(self, slabs: Iterable[Slab], known: np.ndarray | None) -> tuple[np.ndarray, ...]:
        """What `solve` needs of these images. Those of other images can be added to them.

        Where `known` (mode, row, column) coefficients are not NaN they are kept, and only judged.
        """
        amplitudes = self.amplitudes.astype(np.float32)
        given, sought = _given(known)
        sums: list[np.ndarray] = []
        for times, cube, precision in slabs:
            design = np.ascontiguousarray(amplitudes[times].T)
            values = cube.reshape(len(cube), -1)
            seen = ~np.isnan(values)
            seen[~np.any(design, axis=0)] = False
            values = normal.zeroed(values if given is None else values - design.T.dot(given), seen)
            weights = seen.astype(np.float32)
            count = weights.sum(axis=0)
            weighted = values
            if precision is not None:
                weights *= precision.reshape(values.shape)
                weighted = values * weights
            energy = np.einsum("tp,tp->p", weighted, values)
            # With the pixels along rows, as the solver wants them, no large array is transposed.
            information = np.dot(normal.outer_products(design), weights[:, sought])
            scores = np.dot(design, weighted[:, sought])
            parts = [information, scores, np.dot(design**2, weights), energy, count]
            sums = (
                [np.add(a, b, out=a) for a, b in zip(sums, parts, strict=True)] if sums else parts
            )
        return tuple(sums)

    def solve(self, sums: Sequence[np.ndarray], known: np.ndarray | None) -> tuple[np.ndarray, ...]:
        """(mode, pixel) coefficients, and the variance by which they will miss."""
        information, scores, diagonal, energy, count = sums
        ridge, energy = self.ridge.astype(np.float32), energy.copy()
        given, sought = _given(known)
        seen = count[sought] > 0
        solved = slice(None) if np.count_nonzero(seen) > len(seen) / 2 else seen
        solution = np.zeros_like(scores)
        solution[:, solved] = normal.solve(information[:, solved].T, scores[:, solved].T, ridge).T
        coefficients = (
            np.zeros((len(ridge), len(count)), np.float32) if given is None else given.copy()
        )
        coefficients[:, sought] = solution
        energy[sought] -= np.sum(solution * (scores + ridge[:, None] * solution), axis=0)

        inverse = 1 / (diagonal + ridge[:, None])
        freedom = np.maximum(count - np.einsum("kp,kp->p", diagonal, inverse), 0)
        squares = np.maximum(energy, 0) + PRIOR_OBSERVATIONS * self.residual
        # The coefficients' own uncertainty: all of the signal where nothing was observed.
        doubt = self.residual * inverse.sum(axis=0)
        unresolved = squares / (freedom + PRIOR_OBSERVATIONS) + doubt
        return coefficients, unresolved


def weights_without_gaps(amplitudes: np.ndarray, ridge: np.ndarray) -> np.ndarray:
    """Return the (image, mode) weights that turn a complete series into its ridge coefficients."""
    normal_matrix = amplitudes.T @ amplitudes + np.diag(ridge)
    return np.linalg.solve(normal_matrix, amplitudes.T).T.astype(np.float32)
