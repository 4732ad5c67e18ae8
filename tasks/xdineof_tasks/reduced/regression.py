"""Ridge regression of every pixel's series on a few time series (Beckers et al. 2014, eq. 28)."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from xdineof_tasks.reduced import normal

PRIOR_OBSERVATIONS = 8
"""How many observations the domain's residual variance counts for in each pixel."""

Slab = tuple[slice, np.ndarray, np.ndarray | None]
"""Some images of one area: their place in the record, values, and relative precisions."""


@dataclass(frozen=True)
class Regression:
    amplitudes: np.ndarray
    """(image, mode). Images whose row is zero are ignored."""
    ridge: np.ndarray
    residual: float
    """The variance that the modes are expected to leave."""

    def solve(self, slabs: Iterable[Slab], known: np.ndarray | None) -> tuple[np.ndarray, ...]:
        """(mode, row, column) coefficients, and the variance by which they will miss.

        Where `known` coefficients are not NaN they are kept, and only judged.
        """
        amplitudes = self.amplitudes.astype(np.float32)
        sums: list[np.ndarray] = []
        for times, cube, precision in slabs:
            area, design = cube.shape[1:], np.ascontiguousarray(amplitudes[times].T)
            values = cube.reshape(len(cube), -1)
            seen = ~np.isnan(values) & np.any(design, axis=0).reshape(-1, 1)
            values = np.where(seen, values, np.float32(0))
            weights = seen.astype(np.float32)
            count = weights.sum(axis=0)
            if precision is not None:
                weights *= precision.reshape(values.shape)
            energy = np.einsum(
                "tp,tp->p", values if precision is None else values * weights, values
            )
            parts = [*normal.normal_equations(design, values.T, weights.T), energy, count]
            sums = (
                [np.add(a, b, out=a) for a, b in zip(sums, parts, strict=True)] if sums else parts
            )
        information, scores, energy, count = sums

        modes, ridge = scores.shape[1], self.ridge.astype(np.float32)
        found = np.zeros_like(scores)
        solved = count > 0
        explained = np.zeros_like(energy)
        if known is not None:
            given = known.reshape(modes, -1).T
            kept = ~np.isnan(given[:, 0])
            found[kept], solved = given[kept], solved & ~kept
            explained[kept] = _explained(information[kept], scores[kept], given[kept])
        found[solved] = normal.solve(information[solved], scores[solved], ridge)
        explained[solved] = np.sum(found * (scores + ridge * found), axis=1)[solved]

        diagonal = information[:, normal.pack(np.eye(modes, dtype=bool))]
        freedom = np.maximum(count - np.sum(diagonal / (diagonal + ridge), axis=1), 0)
        squares = np.maximum(energy - explained, 0) + PRIOR_OBSERVATIONS * self.residual
        # The coefficients' own uncertainty: all of the signal where nothing was observed.
        doubt = self.residual * np.sum(1 / (diagonal + ridge), axis=1)
        unresolved = squares / (freedom + PRIOR_OBSERVATIONS) + doubt
        return found.T.reshape(modes, *area), unresolved.reshape(area)


def _explained(information: np.ndarray, scores: np.ndarray, found: np.ndarray) -> np.ndarray:
    """By how much these coefficients lower each pixel's sum of squares."""
    result = 2 * np.sum(found * scores, axis=1)
    for part in normal.strips(len(found), 2 * information.shape[1]):
        matrices = normal.unpack(information[part])
        result[part] -= np.sum(found[part] * (matrices @ found[part, :, None])[..., 0], axis=1)
    return result
