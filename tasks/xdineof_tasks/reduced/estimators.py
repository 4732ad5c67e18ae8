"""Amplitudes and their error covariances from per-image statistics (Kaplan et al. 1997, 2.2).

Each estimator takes the packed H.T R^-1 H and H.T R^-1 d of every image, and returns the
amplitudes and their packed covariances. Arithmetic is in float64, storage in the input's type.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from xdineof_tasks.normal import pack, solve, strips, unpack
from xdineof_tasks.reduced.markov import Markov

UNDETERMINED = 1e-2
"""Information on a mode, relative to the prior's, below which an image does not determine it."""


class Statistics(NamedTuple):
    """All that the estimators need of the observations, with a row for each image."""

    information: np.ndarray
    """The packed H.T R^-1 H."""
    scores: np.ndarray
    """The projection H.T R^-1 d of the observations on the patterns."""

    def of_images(self, images: np.ndarray | slice) -> "Statistics":
        return Statistics(self.information[images], self.scores[images])

    def inflated(self, factors: np.ndarray) -> "Statistics":
        """Return the statistics that each image would have with its R times these factors."""
        divisors = factors[:, None].astype(np.float32)
        return Statistics(self.information / divisors, self.scores / divisors)


class Estimate(NamedTuple):
    amplitudes: np.ndarray
    """The amplitudes, as (image, mode)."""
    covariances: np.ndarray
    """The packed covariance of each image's errors in its amplitudes."""


def _each_image(information: np.ndarray, scores: np.ndarray, prior: Markov, free: bool) -> Estimate:
    amplitudes, covariances = np.empty_like(scores), np.empty_like(information)
    spread = np.sqrt(np.outer(prior.variance, prior.variance))
    for part in strips(len(scores), spread.size):
        seen = unpack(information[part]).astype(float)
        trust: np.ndarray = np.ones((len(seen), 1))
        if free:
            trust = UNDETERMINED * (np.linalg.eigvalsh(seen * spread)[:, :1] < UNDETERMINED)
        precision = np.diag(1 / prior.variance)
        covariance = np.linalg.inv(seen + trust[:, :, None] * precision)
        amplitudes[part] = np.einsum(
            "tij,tj->ti", covariance, scores[part] + trust * prior.mean / prior.variance
        )
        if free:
            covariance = covariance @ (seen + trust[:, :, None] ** 2 * precision) @ covariance
        covariances[part] = pack(covariance)
    return Estimate(amplitudes, covariances)


def projection(
    information: np.ndarray, scores: np.ndarray, prior: Markov, days: np.ndarray
) -> Estimate:
    """Least squares (eq. 13). Where that is not unique, nearly the solution of least norm."""
    return _each_image(information, scores, prior, free=True)


def oi(information: np.ndarray, scores: np.ndarray, prior: Markov, days: np.ndarray) -> Estimate:
    """Optimal interpolation (eq. 12; Beckers et al. 2006, eq. 29 and 33)."""
    return _each_image(information, scores, prior, free=False)


def _forecast(
    amplitude: np.ndarray, covariance: np.ndarray, prior: Markov, elapsed: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    kept = prior.persistence(elapsed)
    spread = covariance * np.outer(kept, kept) + np.diag(prior.variance * (1 - kept**2 + 1e-9))
    return prior.mean + kept * (amplitude - prior.mean), spread, kept


def kalman(
    information: np.ndarray, scores: np.ndarray, prior: Markov, days: np.ndarray
) -> Estimate:
    """The Kalman filter (eq. 9), started from OI."""
    amplitudes, covariances = np.empty_like(scores), np.empty_like(information)
    amplitude, covariance = prior.mean, np.diag(prior.variance)
    identity = np.eye(len(amplitude))
    for t, elapsed in enumerate(np.diff(days, prepend=-np.inf)):
        forecast, spread, _ = _forecast(amplitude, covariance, prior, elapsed)
        seen = unpack(information[t])
        covariance = np.linalg.solve(identity + spread @ seen, spread)
        covariance = (covariance + covariance.T) / 2
        amplitude = forecast + covariance @ (scores[t] - seen @ forecast)
        amplitudes[t], covariances[t] = amplitude, pack(covariance)
    return Estimate(amplitudes, covariances)


def smoother(
    information: np.ndarray, scores: np.ndarray, prior: Markov, days: np.ndarray
) -> Estimate:
    """The optimal smoother (section 2.2 b), by block elimination of its tridiagonal system.

    This gives what the Rauch-Tung-Striebel recursion does, with one inverse for each image.
    """
    images, modes = scores.shape
    kept = prior.persistence(np.diff(days, prepend=-np.inf, append=np.inf)[:, None])
    precision = 1 / (prior.variance * (1 - kept**2 + 1e-9))
    links = kept * precision  # Row t ties image t to the one before it.
    diagonals = precision[:-1] + (kept * links)[1:]
    anomalies, covariances = np.empty((images, modes)), np.empty_like(information)
    parts = list(strips(images, 8 * modes**2))

    anomaly, inverse = np.zeros(modes), np.zeros((modes, modes))
    for part in parts:
        matrices = unpack(information[part]).astype(float)
        innovations = scores[part] - matrices @ prior.mean
        matrices[:, range(modes), range(modes)] += diagonals[part]
        for t, matrix in enumerate(matrices, part.start):
            matrix -= inverse * links[t] * links[t, :, None]
            matrix[:] = inverse = np.linalg.inv(matrix)
            anomalies[t] = anomaly = inverse @ (innovations[t - part.start] + links[t] * anomaly)
        covariances[part] = pack(matrices)

    covariance = np.zeros((modes, modes))
    for part in reversed(parts):
        matrices = unpack(covariances[part]).astype(float)
        for t, matrix in reversed(list(enumerate(matrices, part.start))):
            gain = matrix * links[t + 1]
            anomalies[t] = anomaly = anomalies[t] + gain @ anomaly
            matrix += gain @ covariance @ gain.T
            covariance = matrix
        covariances[part] = pack(matrices)
    return Estimate((prior.mean + anomalies).astype(scores.dtype), covariances)


def oi_amplitudes(statistics: Statistics, prior: Markov, images: np.ndarray) -> np.ndarray:
    """Return the amplitudes of `oi` in these images, for less than their covariances would cost."""
    amplitudes = np.empty((len(images), len(prior.mean)))
    for part in strips(len(images), statistics.information.shape[1]):
        information, scores = (each.astype(float) for each in statistics.of_images(images[part]))
        amplitudes[part] = solve(
            information, scores + prior.mean / prior.variance, 1 / prior.variance
        )
    return amplitudes


class Estimator(NamedTuple):
    """A way to estimate amplitudes, and which other images it draws on for each."""

    solve: Callable[[np.ndarray, np.ndarray, Markov, np.ndarray], Estimate]
    uses_earlier_images: bool
    uses_later_images: bool


PROJECTION = Estimator(projection, uses_earlier_images=False, uses_later_images=False)
OI = Estimator(oi, uses_earlier_images=False, uses_later_images=False)
KALMAN = Estimator(kalman, uses_earlier_images=True, uses_later_images=False)
SMOOTHER = Estimator(smoother, uses_earlier_images=True, uses_later_images=True)
