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
        pulls = scores[part] - matrices @ prior.mean
        matrices[:, range(modes), range(modes)] += diagonals[part]
        for t, matrix in enumerate(matrices, part.start):
            matrix -= inverse * links[t] * links[t, :, None]
            matrix[:] = inverse = np.linalg.inv(matrix)
            anomalies[t] = anomaly = inverse @ (pulls[t - part.start] + links[t] * anomaly)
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
    return (prior.mean + anomalies).astype(scores.dtype), covariances


ESTIMATORS: dict[str, Estimator] = {
    "projection": projection,
    "oi": oi,
    "kalman": kalman,
    "smoother": smoother,
}
