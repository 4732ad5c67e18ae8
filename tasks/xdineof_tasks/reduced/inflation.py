"""Calibrating r, the number of observations that count as one (Beckers et al. 2006, 6.3)."""

from typing import NamedTuple

import numpy as np

from xdineof_tasks import normal
from xdineof_tasks.reduced.estimators import Statistics
from xdineof_tasks.reduced.markov import Markov

CANDIDATES = np.geomspace(1, 4**8, 33)
TIE = 1e-3
"""Mean squared misses that differ by a smaller share count as equal."""


def per_image(inflation: float | np.ndarray, clustering: float | np.ndarray) -> np.ndarray:
    """Return each image's inflation. Only neighbours share their errors, so scattered observations
    are inflated less."""
    return np.asarray(1 + (inflation - 1) * clustering**2)


class Predictions(NamedTuple):
    """An OI at some points, as (inflation, point) arrays."""

    values: np.ndarray
    variances: np.ndarray


def try_inflations(
    information: np.ndarray,
    score: np.ndarray,
    prior: Markov,
    design: np.ndarray,
    factors: np.ndarray,
) -> Predictions:
    """One image's OI and its error variance at some points, for each of the `factors`.

    In the square-root form of appendix B a new factor changes only a diagonal matrix. `design`
    holds the (mode, point) patterns, and `information` is not packed.
    """
    spread = np.sqrt(prior.variance)
    strength, rotation = np.linalg.eigh(information * np.outer(spread, spread))
    turned = rotation.T @ (spread[:, None] * design)
    innovation = rotation.T @ (spread * (score - information @ prior.mean))
    inverse = 1 / np.add.outer(factors, np.maximum(strength, 0))
    values = prior.mean @ design + (inverse * innovation) @ turned
    return Predictions(values, (inverse * factors[:, None]) @ turned**2)


def try_candidates(
    statistics: Statistics,
    clustering: np.ndarray,
    prior: Markov,
    images: np.ndarray,
    design: np.ndarray,
) -> Predictions:
    """Predict points with each of the `CANDIDATES`. `images` has each point's image, ascending."""
    by_image = [
        try_inflations(
            normal.unpack(statistics.information[t]).astype(float),
            statistics.scores[t],
            prior,
            design[:, images == t],
            per_image(CANDIDATES, clustering[t]),
        )
        for t in np.unique(images)
    ]
    return Predictions(*map(np.hstack, zip(*by_image, strict=True)))


def matching_errors(squared_misses: np.ndarray, variances: np.ndarray) -> float:
    """The first calibration: the r at which the (r, point) variances match the misses."""
    excess = np.log(np.mean(squared_misses / variances, axis=1) + 1e-30)
    return float(np.exp(np.interp(0, -excess, np.log(CANDIDATES))))


def best_analysis(misses: np.ndarray, cautious: bool = False) -> float:
    """The second calibration: the r whose (r, point) misses are smallest.

    In well observed images r hardly matters, and they hold most of the points. The cloudy ones need
    it, so a `cautious` choice is the largest r that the points cannot tell from the best.
    """
    squares = np.mean(misses**2, axis=1)
    best = int(np.argmin(squares))
    if cautious:
        best += int(np.cumprod(squares[best + 1 :] < (1 + TIE) * squares[best]).sum())
    return float(CANDIDATES[best])


def amplitudes_for(information: np.ndarray, scores: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """(image, factor, mode) OI amplitudes under a unit prior, for (image, factor) inflations."""
    strength, rotation = np.linalg.eigh(information)
    innovation = scores[:, None] @ rotation
    return (innovation / (factors[..., None] + np.maximum(strength, 0)[:, None])) @ rotation.mT


def squared_misses(amplitudes: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """For each choice of (image, choice, mode) amplitudes, from every image's [H d].T @ [H d]."""
    extended = np.concatenate([amplitudes, -np.ones((*amplitudes.shape[:2], 1))], axis=2)
    return np.maximum(np.sum((extended @ moments) * extended, axis=(0, 2)), 0)
