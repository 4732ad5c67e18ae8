"""Amplitudes and their error covariances from per-image statistics (Kaplan et al. 1997, 2.2).

Each estimator takes the packed H.T R^-1 H and H.T R^-1 d of every image, and returns the
amplitudes and their packed covariances. Arithmetic is in float64, storage in the input's type.
"""

from collections.abc import Callable

import numpy as np

from xdineof_tasks.reduced.markov import Markov
from xdineof_tasks.reduced.normal import pack, strips, unpack

Estimate = tuple[np.ndarray, np.ndarray]
Estimator = Callable[[np.ndarray, np.ndarray, Markov, np.ndarray], Estimate]

UNDETERMINED = 1e-2
"""Information on a mode, relative to the prior's, below which an image does not determine it."""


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
    return amplitudes, covariances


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
    return amplitudes, covariances


def smoother(
    information: np.ndarray, scores: np.ndarray, prior: Markov, days: np.ndarray
) -> Estimate:
    """The Rauch-Tung-Striebel smoother (section 2.2 b)."""
    amplitudes, covariances = kalman(information, scores, prior, days)
    for t in reversed(range(len(days) - 1)):
        filtered = unpack(covariances[t]).astype(float)
        forecast, spread, kept = _forecast(amplitudes[t], filtered, prior, days[t + 1] - days[t])
        gain = np.linalg.solve(spread, kept[:, None] * filtered).T
        amplitudes[t] += gain @ (amplitudes[t + 1] - forecast)
        covariances[t] = pack(filtered + gain @ (unpack(covariances[t + 1]) - spread) @ gain.T)
    return amplitudes, covariances


ESTIMATORS: dict[str, Estimator] = {
    "projection": projection,
    "oi": oi,
    "kalman": kalman,
    "smoother": smoother,
}
