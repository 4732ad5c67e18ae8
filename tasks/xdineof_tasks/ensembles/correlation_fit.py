"""Fitting the `Correlations` of the error to the misses at validation points.

What users take from a fill is means and differences. So the misses are summed in windows of 1, 2,
4, ... images by 1, 2, 4, ... pixels, and subtracted from their neighbours. The shares are those
that give all these sums and differences their measured variances.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xdineof_tasks.ensembles.mixture import Correlations
from xdineof_tasks.local.covariance import decay

LENGTHS = np.array([0.0, 1.5, 3.0, 7.0, 16.0, 40.0, 120.0])
"""The lengths on offer, in pixels."""
STEPS = np.array([0.0, 1.5, 3.0, 6.0, 16.0, 40.0])
"""The time scales on offer, in time steps."""
MOST_DOUBLINGS = 7, 9
"""How often a window's images and its side are doubled."""
PAIRS = 1500
"""So many pairs of points tell the mean correlation across each size of window."""
WINDOW_DOUBT, DIFFERENCE_DOUBT = 0.1, 0.03
"""The relative error that a measured variance has beyond that of sampling. Similar windows repeat
one another, and so each counts for less."""
MOST_RAISED = 0.5
"""The largest share by which a variance is raised for resting on few windows."""
PRIOR_SPREAD = 0.5
"""How far the shares are expected to lie from those of the simulated errors alone."""
LEAST_SIMULATED, FEWEST_POINTS = 0.05, 100


@dataclass(frozen=True)
class CalibratedMisses:
    """Validation points, with their misses and what the error map expects of them."""

    images: np.ndarray
    days: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    misses: np.ndarray
    variances: np.ndarray
    """The error variance at each point, without its noise."""
    noise: np.ndarray


class _Statistic(NamedTuple):
    """A sum of squares: what the misses give it, and what each of their parts would."""

    measured: float
    doubt: float
    """The relative error of that."""
    of_noise: float
    of_parts: np.ndarray
    """The simulated errors come first, and then each (length, time scale)."""


def _doubt(squares: np.ndarray, least: float) -> float:
    return float(np.sqrt(np.sum(squares**2) / (np.sum(squares) ** 2 + 1e-60) + least**2))


def _interleaved(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Number the pixels so that each square of 2, 4, 8, ... pixels has consecutive numbers."""
    numbers = np.zeros(len(rows), np.int64)
    for bit in range(int(max(rows.max(), columns.max())).bit_length()):
        numbers |= ((rows >> bit & 1) << 2 * bit + 1) | ((columns >> bit & 1) << 2 * bit)
    return numbers


class _Misses:
    """Measures the statistics. Points with a large error count for less than in a plain sum."""

    def __init__(
        self, points: CalibratedMisses, simulated: np.ndarray, further: np.ndarray, step: float
    ) -> None:
        self.points, self.step, self.rng = points, step, np.random.default_rng(0)
        self.weights = (points.variances.astype(float) + points.noise) ** -0.25
        self.cubes = np.vstack([points.misses, np.sqrt(further), simulated])
        """The misses, the deviations of the further parts, and each draw of simulated errors."""
        self.images = points.images.astype(np.int64)
        self.rows, self.columns = points.rows.astype(np.int64), points.columns.astype(np.int64)

    def _correlations(self, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the (length, pair) and the (time scale, pair) correlations of pairs of points."""
        distance = np.hypot(*(axis[first] - axis[second] for axis in (self.rows, self.columns)))
        lag = (self.points.days[first] - self.points.days[second]) / self.step
        return np.array([decay(distance, a) for a in LENGTHS]), np.array(
            [decay(lag, a) for a in STEPS]
        )

    def differences(self) -> Iterator[_Statistic]:
        """Yield the squared differences of neighbours along each axis."""
        width, height = int(self.columns.max()) + 2, int(self.rows.max()) + 2
        cells = (self.images * height + self.rows) * width + self.columns
        order = np.argsort(cells)
        for stride in (1, width, width * height):
            after = order[
                np.searchsorted(cells, cells + stride, sorter=order).clip(max=len(cells) - 1)
            ]
            first = np.flatnonzero(cells[after] == cells + stride)
            if len(first) < FEWEST_POINTS:
                continue
            second = after[first]
            weights = self.weights[first] * self.weights[second]
            measured, _, *simulated = weights * (self.cubes[:, first] - self.cubes[:, second]) ** 2
            one, other = self.cubes[1, first], self.cubes[1, second]
            some = slice(None, None, -(-len(first) // PAIRS))
            products = weights * one * other
            in_space, in_time = self._correlations(first[some], second[some])
            mean = in_space * products[some] @ in_time.T / (products[some].sum() + 1e-60)
            further = weights @ (one**2 + other**2) - 2 * products.sum() * mean
            noise = weights @ (self.points.noise[first] + self.points.noise[second])
            of_parts = np.append(np.sum(simulated) / len(simulated), further)
            yield _Statistic(measured.sum(), _doubt(measured, DIFFERENCE_DOUBT), noise, of_parts)

    def windows(self) -> Iterator[_Statistic]:
        """Yield the squared sums of every size of window.

        A window's pairs of points are those of the next smaller windows, and a shell of new ones.
        The mean correlation of each shell is taken from a sample of it.
        """
        pixels, weighted = _interleaved(self.rows, self.columns), self.cubes * self.weights
        spans = int(self.images.max()).bit_length(), -(-int(pixels.max()).bit_length() // 2)
        counts = np.minimum(spans, MOST_DOUBLINGS) + 1
        pair_weights = np.zeros(counts + 1)
        further = np.zeros((*counts + 1, len(LENGTHS), len(STEPS)))
        noise = self.weights**2 @ self.points.noise
        for in_time in range(counts[0]):
            order = np.lexsort((pixels, self.images >> in_time))
            periods, places, ordered = (
                (self.images >> in_time)[order],
                pixels[order],
                weighted[:, order],
            )
            cumulative = np.append(0, np.cumsum(ordered[1]))
            for in_space in range(counts[1]):
                is_new = (np.diff(periods, prepend=-1) != 0) | (
                    np.diff(places >> 2 * in_space, prepend=-1) != 0
                )
                starts = np.flatnonzero(is_new)
                measured, of_pairs, *simulated = np.add.reduceat(ordered, starts, axis=1) ** 2
                first, second = (order[at] for at in self._pairs(cumulative, starts, of_pairs))
                is_in_shell = np.ones(len(first), bool)
                if in_time:
                    is_in_shell &= (
                        self.images[first] >> in_time - 1 != self.images[second] >> in_time - 1
                    )
                if in_space:
                    is_in_shell &= (
                        pixels[first] >> 2 * in_space - 2 != pixels[second] >> 2 * in_space - 2
                    )
                along_space, along_time = self._correlations(
                    first[is_in_shell], second[is_in_shell]
                )
                mean = along_space @ along_time.T / max(np.count_nonzero(is_in_shell), 1)
                here = in_time + 1, in_space + 1
                pair_weights[here] = of_pairs.sum()
                shell = pair_weights[here] - _in_smaller_windows(pair_weights, *here)
                further[here] = _in_smaller_windows(further, *here) + max(shell, 0) * mean
                of_parts = np.append(np.sum(simulated) / len(simulated), further[here])
                doubt = _doubt(np.mean(simulated, axis=0) + measured, 0)
                yield _Statistic(
                    measured.sum(), np.hypot(1.5 * doubt, WINDOW_DOUBT), noise, of_parts
                )

    def _pairs(self, cumulative: np.ndarray, starts: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Draw (2, pair) points that share a window, each pair by the product of its weights."""
        total = np.cumsum(weights)
        chosen = np.searchsorted(total, (np.arange(PAIRS) + 0.5) / PAIRS * total[-1])
        low, high = (
            cumulative[np.append(starts, len(cumulative) - 1)[chosen + end]] for end in (0, 1)
        )
        drawn = low + (high - low) * self.rng.random((2, PAIRS))
        return (np.searchsorted(cumulative, drawn, side="right") - 1).clip(0, len(cumulative) - 2)


def _in_smaller_windows(table: np.ndarray, in_time: int, in_space: int) -> np.ndarray:
    """Add up the pairs of the next shorter and the next narrower windows, counting each once."""
    return (
        table[in_time - 1, in_space]
        + table[in_time, in_space - 1]
        - table[in_time - 1, in_space - 1]
    )


def fit(
    points: CalibratedMisses,
    simulated: np.ndarray,
    further: np.ndarray,
    step: float,
    unmeasured: Correlations,
) -> Correlations:
    """Fit the shares, or return the `unmeasured` ones if the points are too few.

    `simulated` has (draw, point) errors of the method's own, and `further` the variance that the
    further parts share out at each point.
    """
    from scipy.optimize import nnls

    if len(points.misses) < FEWEST_POINTS or not further.any():
        return unmeasured
    misses = _Misses(points, simulated, further, step)
    statistics = [*misses.differences(), *misses.windows()]
    measured, doubt, noise, design = map(np.array, zip(*statistics, strict=True))
    # A variance that rests on few windows is raised, as that of Student's t is. Otherwise the cases
    # in which it comes out too small by chance would outweigh the others.
    measured = noise + (measured - noise) * (1 + np.minimum(doubt**2, MOST_RAISED))
    prior = np.zeros(design.shape[1])
    prior[:2] = unmeasured.simulated, unmeasured.shares.sum()
    least = LEAST_SIMULATED * prior
    level = (measured + design @ prior + noise) / 2
    for _ in range(4):  # Errors are relative to the fit, since the measurement may be low by luck.
        weight = 1 / (doubt * level + 1e-60)
        matrix = np.vstack([design * weight[:, None], np.eye(len(prior)) / PRIOR_SPREAD])
        wanted = np.append((measured - noise) * weight, prior / PRIOR_SPREAD)
        shares = least + nnls(matrix, wanted - matrix @ least, maxiter=100 * len(prior))[0]
        level = (level + design @ shares + noise) / 2
    return Correlations(
        float(shares[0]), LENGTHS, STEPS * step, shares[1:].reshape(len(LENGTHS), -1)
    )
