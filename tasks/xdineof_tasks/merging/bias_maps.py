"""Each source's bias as a smooth map that changes slowly, from the differences between sources.

The differences tell the biases of the sources relative to each other, and the reference has none.
Each map is a Gaussian process: the sum of a constant, a wide pattern and a finer one. Their
variances are those that make the differences most likely, so a source gets only the patterns that
the data show it to have. One map holds for the whole record, and a second one, fitted to what the
first leaves, changes from month to month.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from xdineof_tasks.merging.overlaps import Boxes, pairs_of

LENGTHS = (np.inf, 3.0, 1.0)
"""The correlation lengths of the constant and of the two patterns, in boxes."""
SCEPTICISM = (0.0, 2.0, 2.0)
"""A pattern's variance is drawn towards zero, as by so many degrees of freedom that lack it."""
KNOT_DAYS, WINDOW_DAYS = 15.0, 20.0
"""The changing map is fitted at knots so far apart, each in a Gaussian window of this width."""
ROUNDS, MOST_WINDOWS = 20, 12
"""The variances are improved so many times, on at most so many of the windows."""


class Differences(NamedTuple):
    """The mean differences between sources as (..., pair, box), and their inverse variances."""

    means: np.ndarray
    weights: np.ndarray

    def pooled(self, shares: np.ndarray) -> "Differences":
        """Average along the first axis, with a share for each time step."""
        used = shares > 1e-3
        weights = self.weights[used] * shares[used, None, None]
        total = weights.sum(axis=0)
        return Differences((weights * self.means[used]).sum(axis=0) / (total + 1e-300), total)


class Maps(NamedTuple):
    biases: np.ndarray
    """(window, source, box)."""
    variances: np.ndarray
    """The error variances of the biases."""


def signs_of_pairs(sources: int) -> np.ndarray:
    """Return the (pair, source) matrix that turns biases into differences."""
    signs = np.zeros((len(pairs := pairs_of(sources)), sources))
    for row, pair in zip(signs, pairs, strict=True):
        row[list(pair)] = 1, -1
    return signs


def _information(differences: Differences, signs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the normal equations of the biases of all sources in all boxes."""
    sources, boxes = signs.shape[1], differences.means.shape[1]
    matrix = np.einsum(
        "pa,pb,pk,kl->akbl", signs, signs, differences.weights, np.eye(boxes), optimize=True
    )
    right = signs.T @ (differences.weights * differences.means)
    return matrix.reshape(sources * boxes, -1), right.ravel()


def fit(windows: Sequence[Differences], sources: int, free: Sequence[int], boxes: Boxes) -> Maps:
    """Fit the biases of the `free` sources in each window. The others have none."""
    biases, errors = np.zeros((2, len(windows), sources, boxes.count))
    known = [index for index, window in enumerate(windows) if window.weights.any()]
    if not (known and free):
        return Maps(biases, errors)
    signs = signs_of_pairs(sources)[:, free]
    shapes = np.array([boxes.correlations(length) for length in LENGTHS])
    means, weights = (np.array(part) for part in zip(*windows, strict=True))
    start = np.average(means**2, weights=weights) + 1 / weights.sum(axis=(1, 2)).max()
    variances = np.full((len(free), len(LENGTHS)), start)

    def prior() -> np.ndarray:
        return np.asarray(block_diag(*np.tensordot(variances, shapes, 1)))

    def solved(window: Differences, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The prior covariance times the first is the bias. The second is the data's precision."""
        matrix, right = _information(window, signs)
        solution = np.linalg.solve(
            np.eye(len(right)) + matrix @ covariance, np.column_stack([right, matrix])
        )
        return solution[:, 0], solution[:, 1:]

    for _ in range(ROUNDS):  # These are MacKay's updates.
        shown, expected = np.zeros((2, *variances.shape))
        for index in known[:: -(-len(known) // MOST_WINDOWS)]:
            pull, precision = solved(windows[index], prior())
            pull = pull.reshape(len(free), -1)
            shown += np.einsum("sk,ckl,sl->sc", pull, shapes, pull, optimize=True)
            expected += np.einsum("sksl,ckl->sc", precision.reshape(pull.shape * 2), shapes)
        expected += np.array(SCEPTICISM) / variances
        variances *= np.clip(shown / np.maximum(expected, 1e-300), 1e-2, 1e2)
    covariance = prior()
    for index in known:
        pull, precision = solved(windows[index], covariance)
        remaining = covariance.diagonal() - np.sum(covariance @ precision * covariance, axis=1)
        biases[index, free] = (covariance @ pull).reshape(len(free), -1)
        errors[index, free] = np.maximum(remaining, 0).reshape(len(free), -1)
    return Maps(biases, errors)


def knots_of(days: np.ndarray) -> np.ndarray:
    """Return the knots around some ascending days. They do not move as a record grows."""
    return KNOT_DAYS * np.arange(days[0] // KNOT_DAYS, days[-1] // KNOT_DAYS + 2)


def window_shares(days: np.ndarray, knot: float) -> np.ndarray:
    return np.exp(-0.5 * ((days - knot) / WINDOW_DAYS) ** 2)


def between_knots(at_knots: np.ndarray, knots: np.ndarray, day: float) -> np.ndarray:
    before, share = divmod((day - knots[0]) / KNOT_DAYS, 1)
    return np.asarray((1 - share) * at_knots[int(before)] + share * at_knots[int(before) + 1])
