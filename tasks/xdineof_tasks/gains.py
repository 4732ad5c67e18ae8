"""What a change to an analysis gains at the validation points, and how far to take it.

The points are in order of time. The misses under one cloud go together, so consecutive groups of
points are the samples that say how well a gain is known.
"""

from typing import NamedTuple

import numpy as np

GROUPS = 16
PRIOR_POINTS = 30
"""The RMS miss of a group of points is drawn towards the typical one, as by so many points."""
LEAST_GAIN = 0.005
"""A clear gain lowers the RMSE by at least this share."""
LEAST_T = 2.0
"""A clear gain also holds throughout the record: it is so many times its standard error."""


class Gain(NamedTuple):
    share: float
    """The share by which the RMSE falls. It is negative for a change that harms."""
    t: float
    """The mean gain of the groups, over its standard error."""

    @property
    def is_clear(self) -> bool:
        return self.share >= LEAST_GAIN and self.t > LEAST_T

    @classmethod
    def of_groups(cls, sums: np.ndarray) -> "Gain":
        """Compare the sums of squared misses in each group, given as (group, before and after)."""
        sums = sums + 1e-20
        gains = np.log(sums[:, 0] / sums[:, 1])
        error = gains.std(ddof=1) / np.sqrt(len(sums)) + 1e-12
        share = 1 - np.sqrt(sums[:, 1].sum() / sums[:, 0].sum())
        return cls(float(share), float(gains.mean() / error))


def standardised(misses: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Divide (candidate, point) misses by the RMS of their group, so that no one cloud decides."""
    if not misses.size:
        return misses
    squares = np.mean(misses**2, axis=0, dtype=float) + 1e-20
    sums = np.bincount(groups, squares) + PRIOR_POINTS * np.median(squares)
    return misses / np.sqrt(sums / (np.bincount(groups) + PRIOR_POINTS))[groups]


def measure(before: np.ndarray, after: np.ndarray, images: np.ndarray) -> Gain:
    """Compare the misses `after` a change with those `before` it, at points in these images."""
    if len(images) < GROUPS:
        return Gain(0.0, 0.0)
    squares = standardised(np.array([before, after]), images) ** 2
    groups = np.array_split(squares, GROUPS, axis=1)
    return Gain.of_groups(np.array([group.sum(axis=1) for group in groups]))


def steps(misses: np.ndarray, changes: np.ndarray, spread: float) -> np.ndarray:
    """Return the `a` that makes `misses + a @ changes` small.

    Each step has a prior of this `spread` about zero, and is shrunk as far as the groups disagree.
    """
    changes, count = changes.astype(float), len(changes)
    if len(misses) < 2 * GROUPS:
        return np.zeros(count)
    gram = changes @ changes.T
    gram += np.diag(1e-3 * gram.diagonal() + 1e-12 * (misses @ misses) + 1e-30)
    best = -np.linalg.solve(gram, changes @ misses)
    groups = np.array_split(changes * (misses + best @ changes), GROUPS, axis=1)
    scatter = np.linalg.solve(gram, np.transpose([group.sum(axis=1) for group in groups]))
    return np.linalg.solve(np.eye(count) + scatter @ scatter.T / spread**2, best)


def rmse(misses: np.ndarray) -> float:
    """Return the RMS of the misses, and zero if there are none."""
    return float(np.sqrt(np.sum(misses**2, dtype=float) / max(len(misses), 1)))
