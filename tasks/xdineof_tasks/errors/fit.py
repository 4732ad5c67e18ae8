"""Fitting the terms of an error map to the misses at validation points, by maximum likelihood."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xdineof_tasks.errors.calibration import Score, cross_fitted, thinned, variance_weights
from xdineof_tasks.errors.model import Predictors, levels
from xdineof_tasks.lattice import Lattice

FITTED_POINTS = 20_000
"""The weights are fitted to at most about this many points."""
FEWEST_CLOSE = 30
"""The fewest of the points nearest to data that may bound the noise."""
SMALLEST_TERM = 0.003
"""A scale whose mean unexplained share at the points is below this cannot be calibrated on them."""
SHARED_IN_A_CLOUD = 0.2
"""The correlation of the squared errors within one image and region. Their noise has none."""
WIDER_POINTS = 4
"""A region with this many independent points gives its own and the wider factor equal weight."""
LEAST_FACTOR = 0.15
"""The floor on a region's factor. Misses that are all noise cannot show that the error is nil."""
LEAST_NOISE = 0.02
"""The share of the noise variance that every analysis is taken to pass on as error."""
LARGEST_SQUARE = 25.0
"""The cap on a squared miss over its variance, so that one wild miss cannot decide a region."""
WIDER_OBSERVATIONS = 300
"""A region with this many observations gives its own and the wider seasonal factor equal weight."""
FOLD_ITERATIONS = 60
"""Iterations for the weights that serve only the score. Further ones hardly move it."""


class MissedPoints(NamedTuple):
    """Validation points in order of time, and how far an analysis missed each."""

    images: np.ndarray
    pixels: np.ndarray
    precision: np.ndarray
    misses: np.ndarray


@dataclass(frozen=True)
class ErrorFit:
    noise: float
    weights: np.ndarray
    """As `ErrorParameters.weights`."""
    background_weight: float
    log_factors: np.ndarray
    """The log of the factor on the error variance, at each node."""
    score: Score
    deviations: np.ndarray
    """The standard deviation of the error at each point, without its noise."""


def seasonal_factors(lattice: Lattice, sums: np.ndarray) -> np.ndarray:
    """Return each season's mean square over the year's, at each node.

    `sums` holds the sums of squares and their weights, as (2, image, row, column).
    """
    in_season = lattice.season_shares().argmax(axis=1) == np.arange(lattice.nodes[0])[:, None]
    squares, counts = (np.tensordot(in_season, each.astype(float), 1) for each in sums)
    yearly = squares.sum(axis=0) / np.maximum(counts.sum(axis=0), 1e-9)
    ratios = (squares / np.maximum(counts * yearly, 1e-30)).clip(1e-3, 1e3)
    return np.exp(lattice.pooled((np.log(ratios) * counts)[None], counts, WIDER_OBSERVATIONS)[0])


def without_gap_factors(misses: np.ndarray, gap_factors: np.ndarray, noise: float) -> np.ndarray:
    """Scale the misses down by the factors that will later multiply their error variances."""
    if not np.any(gap_factors != 1):
        return misses
    square = np.mean(misses**2 / gap_factors)
    return misses * np.sqrt(square / (square + (gap_factors - 1) * max(square - noise, 0)))


def _sparse_weights(
    terms: np.ndarray, usable: np.ndarray, misses: np.ndarray, known: np.ndarray
) -> np.ndarray:
    """Fit the likeliest weights, and fit them again without the terms that add next to nothing."""
    weights = np.zeros(len(terms))
    weights[usable] = variance_weights(terms[usable], misses, known)
    kept = weights * terms.mean(axis=1) > 0.005 * (weights @ terms).mean()
    weights[:] = 0
    if kept.any():
        weights[kept] = variance_weights(terms[kept], misses, known)
    return weights


@dataclass(frozen=True)
class _Terms:
    """The candidate parts of the error variance at the points.

    They are each level times each scale's unexplained share, and last the background's error
    variance. They are multiplied out only where they are needed.
    """

    shares: np.ndarray
    levels: np.ndarray
    background: np.ndarray

    def at(self, points: slice | np.ndarray) -> np.ndarray:
        """Return the (term, point) values at some of the points."""
        shares = self.shares[:, points]
        products = (shares * level for level in self.levels[:, points])
        return np.vstack([*products, self.background[points]])

    def weighted(self, weights: np.ndarray) -> np.ndarray:
        """Sum the terms with these weights, at every point."""
        weights = weights.astype(np.float32)
        by_level = weights[:-1].reshape(len(self.levels), -1) @ self.shares
        return np.einsum("lp,lp->p", by_level, self.levels) + weights[-1] * self.background


class _RegionalFactors:
    """Finds the likeliest factor on the error variance at each node, by Fisher scoring."""

    def __init__(self, lattice: Lattice, points: MissedPoints, noise: np.ndarray) -> None:
        self.lattice, self.squares, self.noise = lattice, points.misses**2, noise
        self.around = lattice.at_points(points.images, points.pixels)
        groups = lattice.groups(points.images, points.pixels)
        counts = np.bincount(groups)
        self.alike = (SHARED_IN_A_CLOUD * counts[groups]).astype(np.float32)
        # Misses clearly smaller than their noise show that the noise is wrong, and not the factor.
        least = counts - 2 * np.sqrt(2 * counts)
        self.informative = (np.bincount(groups, self.squares / noise) > least)[groups]

    def step(
        self, logs: np.ndarray, variances: np.ndarray, used: np.ndarray | bool = True
    ) -> np.ndarray:
        """Improve the factors' `logs` from the `used` points, whose `variances` include them."""
        total = variances + self.noise
        share = 1 - self.noise / total
        excess = np.minimum(self.squares / total, LARGEST_SQUARE) - 1
        weight = (self.informative & used) * share / (1 + self.alike * share**2)
        gradient, information = self.around.sums(weight * np.stack([excess, share]))
        unpooled = logs + np.log1p((gradient / (information + 1e-9)).clip(-0.7, 4))
        logs = self.lattice.pooled((unpooled * information)[None], information, WIDER_POINTS)[0]
        return np.maximum(logs, np.log(LEAST_FACTOR))

    def at_points(self, logs: np.ndarray) -> np.ndarray:
        return np.exp(self.around.interpolate(logs))

    def fit(self, variances: np.ndarray) -> np.ndarray:
        """Return the factors' logs at the nodes, for points with these variances."""
        logs = np.zeros(self.lattice.nodes)
        for _ in range(5):
            logs = self.step(logs, variances * self.at_points(logs))
        return logs


def fit(lattice: Lattice, points: MissedPoints, predictors: Predictors, noise: float) -> ErrorFit:
    """Fit the weights and the regional factors. `noise` is lowered if the misses rule it out."""
    misses, precision = points.misses, points.precision / predictors.noise_factor
    # The misses nearest to data hold all of the noise, which bounds it.
    close = np.argsort(predictors.unexplained.sum(axis=0))[: max(len(misses) // 5, FEWEST_CLOSE)]
    noise = min(noise, 0.9 * float(np.mean(misses[close] ** 2 * precision[close])) + 1e-12)
    # What an analysis takes up of the noise is all that quiet and energetic water have in common.
    least, noises = LEAST_NOISE * noise + 3e-4 * float(np.mean(misses**2)), noise / precision
    floor = least * predictors.noise_factor
    shares = np.vstack([predictors.unexplained, np.ones_like(floor)])
    fitted_levels = levels(predictors.noise_factor, predictors.usual, predictors.ratio)[1:]
    terms = _Terms(shares, np.array(fitted_levels), predictors.background_variance)
    usable = np.append(np.tile(shares.mean(axis=1) > SMALLEST_TERM, len(fitted_levels)), True)

    some, factors = slice(None, None, -(-len(misses) // FITTED_POINTS)), np.ones_like(floor)
    regions = _RegionalFactors(lattice, points, noises)
    for _ in range(2):  # The weights are fitted again once the regions' factors are known.
        known = (noises + floor * factors)[some]
        weights = _sparse_weights(terms.at(some) * factors[some], usable, misses[some], known)
        variances = terms.weighted(weights) + floor
        logs = regions.fit(variances)
        factors = regions.at_points(logs)

    def predicted(used: np.ndarray) -> np.ndarray:
        """Predict every miss from the `used` points. The regions' factors need only one step."""
        few, again = thinned(used), np.zeros(len(usable), np.float32)
        scaled, known = terms.at(few)[usable] * factors[few], (noises + floor * factors)[few]
        again[usable] = variance_weights(scaled, misses[few], known, FOLD_ITERATIONS)
        refitted = terms.weighted(again) + floor
        return refitted * regions.at_points(regions.step(logs, refitted * factors, used)) + noises

    by_level = weights[:-1].reshape(len(fitted_levels), -1)
    return ErrorFit(
        noise=noise,
        weights=np.vstack([least * np.eye(len(shares))[-1], by_level]),
        background_weight=float(weights[-1]),
        log_factors=logs,
        score=Score.of(misses, cross_fitted(points.images, predicted)),
        deviations=np.sqrt(variances * factors),
    )
