"""Fitting the terms of an error map to the misses at validation points."""

from dataclasses import dataclass
from itertools import chain

import numpy as np

from xdineof.cubes.lattice import Lattice
from xdineof.cubes.outcome import Score
from xdineof.cubes.regions import spans
from xdineof.execution.job import Job
from xdineof.stages.compare import Points
from xdineof_tasks import correlogram
from xdineof_tasks.calibration import cross_fitted, thinned, variance_weights

FITTED_POINTS, FEWEST_CLOSE = 20_000, 30
SMALLEST_TERM = 0.003
"""Scales that are this rarely empty at the validation points cannot be calibrated on them."""
SHARED_IN_A_CLOUD = 0.2
"""The correlation of the squared errors of one image and region. Their noise has none."""
WIDER_POINTS = 4
"""A region with this many independent points gives its own and the wider factor equal weight."""
LEAST_FACTOR = 0.15
"""Misses that are all noise cannot show that the error is nil."""
LEAST_NOISE = 0.02
LARGEST_SQUARE = 25.0
"""One wild miss must not raise the errors of a whole region."""
WIDER_OBSERVATIONS = 300
CORRELOGRAM_GROUPS = 1200
"""With no modes to carry it, the error of a regional mean rests on the correlogram's faint tail."""
GROUPS_IN_A_TASK = 150
FOLD_ITERATIONS = 60
"""Of the weights that serve only the score. Later ones trade like terms, and hardly move it."""


@dataclass(frozen=True)
class ErrorFit:
    noise: float
    weights: np.ndarray
    resolved_weight: float
    log_factors: np.ndarray
    score: Score
    deviations: np.ndarray
    """The standard deviation of the error at each point, without its noise."""


def levels(noisier: np.ndarray, usual: np.ndarray, ratio: np.ndarray) -> list[np.ndarray]:
    """What an error variance follows: the noise, the usual and the current activity, and a mean of
    those. A signal near the noise is lost whole, and a strong one only in part."""
    current = usual * ratio
    return [noisier, usual, current, np.sqrt((usual + current) * noisier)]


def seasonal_factors(lattice: Lattice, sums: np.ndarray) -> np.ndarray:
    """Each season's mean square over the year's, from (2, image, row, column) sums and weights."""
    seasons = lattice.shares(np.arange(sums.shape[1]), np.zeros(0), np.zeros(0))[0]
    nearest = seasons.argmax(axis=1) == np.arange(lattice.nodes[0])[:, None]
    squares, counts = (np.tensordot(nearest, each.astype(float), 1) for each in sums)
    yearly = squares.sum(axis=0) / np.maximum(counts.sum(axis=0), 1e-9)
    ratios = (squares / np.maximum(counts * yearly, 1e-30)).clip(1e-3, 1e3)
    return np.exp(lattice.pooled((np.log(ratios) * counts)[None], counts, WIDER_OBSERVATIONS)[0])


def _weights(
    terms: np.ndarray, usable: np.ndarray, misses: np.ndarray, known: np.ndarray
) -> np.ndarray:
    """The likeliest weights, without the terms that add next to nothing."""
    found = np.zeros(len(terms))
    found[usable] = variance_weights(terms[usable], misses, known)
    kept = found * terms.mean(axis=1) > 0.005 * (found @ terms).mean()
    found[:] = 0
    if kept.any():
        found[kept] = variance_weights(terms[kept], misses, known)
    return found


@dataclass(frozen=True)
class _Terms:
    """The candidate parts of the error variance: each level times each scale's unexplained share,
    and last the amplitudes' error variance. They are multiplied out only where they are needed."""

    shares: np.ndarray
    """(scale, point)."""
    levels: np.ndarray
    """(level, point)."""
    amplitudes: np.ndarray

    def at(self, points: slice | np.ndarray) -> np.ndarray:
        """(term, point)."""
        shares = self.shares[:, points]
        products = (shares * level for level in self.levels[:, points])
        return np.vstack([*products, self.amplitudes[points]])

    def weighted(self, weights: np.ndarray) -> np.ndarray:
        """Their sum with these weights, at every point."""
        weights = weights.astype(np.float32)
        by_level = weights[:-1].reshape(len(self.levels), -1) @ self.shares
        return np.einsum("lp,lp->p", by_level, self.levels) + weights[-1] * self.amplitudes


class _Regions:
    """The likeliest factor on the error variance in each region and season, by Fisher scoring."""

    def __init__(
        self, lattice: Lattice, points: Points, misses: np.ndarray, noise: np.ndarray
    ) -> None:
        self.lattice, self.squares, self.noise = lattice, misses**2, noise
        self.around = lattice.at_points(points.images, points.pixels)
        groups = lattice.groups(points.images, points.pixels)
        counts = np.bincount(groups)
        self.alike = (SHARED_IN_A_CLOUD * counts[groups]).astype(np.float32)
        # Misses clearly smaller than their noise show that the noise is wrong, and not the factor.
        least = counts - 2 * np.sqrt(2 * counts)
        self.telling = (np.bincount(groups, self.squares / noise) > least)[groups]

    def step(
        self, logs: np.ndarray, variances: np.ndarray, used: np.ndarray | bool = True
    ) -> np.ndarray:
        """Better `logs` at the nodes, from the `used` points. `variances` hold the present ones."""
        total = variances + self.noise
        share = 1 - self.noise / total
        excess = np.minimum(self.squares / total, LARGEST_SQUARE) - 1
        weight = (self.telling & used) * share / (1 + self.alike * share**2)
        gradient, information = self.around.sums(weight * np.stack([excess, share]))
        found = logs + np.log1p((gradient / (information + 1e-9)).clip(-0.7, 4))
        logs = self.lattice.pooled((found * information)[None], information, WIDER_POINTS)[0]
        return np.maximum(logs, np.log(LEAST_FACTOR))

    def at_points(self, logs: np.ndarray) -> np.ndarray:
        return np.exp(self.around.interpolate(logs))

    def fit(self, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The factor's log at the nodes, and the factor at the points."""
        logs, factors = np.zeros(self.lattice.nodes), np.ones(len(variances), np.float32)
        for _ in range(5):
            logs = self.step(logs, variances * factors)
            factors = self.at_points(logs)
        return logs, factors


def fit(lattice: Lattice, points: Points, misses: np.ndarray, noise: float) -> ErrorFit:
    """The points' fields are the factor on the noise, the usual activity, the variance ratio, the
    amplitudes' error variance, and each scale's unexplained share."""
    (noisier, usual, ratio, amplitudes), unexplained = points.fields[:4], points.fields[4:]
    precision = points.precision / noisier
    # The misses nearest to data hold all of the noise, which bounds it.
    close = np.argsort(unexplained.sum(axis=0))[: max(len(misses) // 5, FEWEST_CLOSE)]
    noise = min(noise, 0.9 * float(np.mean(misses[close] ** 2 * precision[close])) + 1e-12)
    # What an analysis takes up of the noise is all that quiet and energetic water have in common.
    least, noises = LEAST_NOISE * noise + 3e-4 * float(np.mean(misses**2)), noise / precision
    floor, shares = least * noisier, np.vstack([unexplained, np.ones_like(usual)])
    terms = _Terms(shares, np.array(levels(noisier, usual, ratio)[1:]), amplitudes)
    usable = np.append(np.tile(shares.mean(axis=1) > SMALLEST_TERM, 3), True)

    some, factors = slice(None, None, -(-len(misses) // FITTED_POINTS)), np.ones_like(usual)
    regions = _Regions(lattice, points, misses, noises)
    for _ in range(2):  # The weights are fitted again once the regions' factors are known.
        known = (noises + floor * factors)[some]
        found = _weights(terms.at(some) * factors[some], usable, misses[some], known)
        variances = terms.weighted(found) + floor
        logs, factors = regions.fit(variances)
    variances = variances * factors

    def predicted(used: np.ndarray) -> np.ndarray:
        """From these points alone. The regions' factors need only one step from the whole fit."""
        few, again = thinned(used), np.zeros(len(usable), np.float32)
        scaled, known = terms.at(few)[usable] * factors[few], (noises + floor * factors)[few]
        again[usable] = variance_weights(scaled, misses[few], known, FOLD_ITERATIONS)
        own = terms.weighted(again) + floor
        return own * regions.at_points(regions.step(logs, own * factors, used)) + noises

    weights = np.vstack([least * np.eye(len(shares))[-1], found[:-1].reshape(3, -1)])

    score = Score.of(misses, cross_fitted(points.images, predicted))
    return ErrorFit(noise, weights, float(found[-1]), logs, score, np.sqrt(variances))


def _positions(lattice: Lattice, points: Points) -> np.ndarray:
    return np.column_stack(np.divmod(points.pixels, lattice.grid_shape[1]))


def _pair_sums(groups: list[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> np.ndarray:
    return np.array([correlogram.pair_sums(*group) for group in groups])


def correlation(
    job: Job, lattice: Lattice, points: Points, misses: np.ndarray, fitted: ErrorFit
) -> np.ndarray:
    """Shares at `correlogram.LENGTHS`. The pairs are most of the work, so tasks share them."""
    positions = _positions(lattice, points)
    drawn = correlogram.draw_groups(points.images, positions, CORRELOGRAM_GROUPS)
    groups = [(positions[at], misses[at], fitted.deviations[at]) for at in drawn]
    sums = job.map(_pair_sums, [groups[part] for part in spans(len(groups), GROUPS_IN_A_TASK)])
    images = [int(points.images[at[0]]) for at in drawn]
    return correlogram.from_sums(images, chain.from_iterable(sums))
