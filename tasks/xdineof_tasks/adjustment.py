"""How far to go along a few changes to an analysis, judged on validation points."""

import numpy as np

from xdineof_tasks.blend import GROUPS


def steps(misses: np.ndarray, changes: np.ndarray, spread: float) -> np.ndarray:
    """The `a` that makes `misses + a @ changes` small, with a prior of this `spread` about zero.

    Points are in order of time, and the misses under one cloud go together. So the scatter among
    groups of points says how well each step is known.
    """
    changes, count = changes.astype(float), len(changes)
    if len(misses) < 2 * GROUPS:
        return np.zeros(count)
    gram = changes @ changes.T
    gram += np.diag(1e-3 * gram.diagonal() + 1e-12 * (misses @ misses) + 1e-30)
    best = -np.linalg.solve(gram, changes @ misses)
    groups = np.array_split(changes * (misses + best @ changes), GROUPS, axis=1)
    scatter = np.linalg.solve(gram, np.transpose([own.sum(axis=1) for own in groups]))
    return np.linalg.solve(np.eye(count) + scatter @ scatter.T / spread**2, best)
