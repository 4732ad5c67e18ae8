"""The prior of the amplitudes, and the variance of the observations about the modes."""

from dataclasses import replace

import numpy as np

from xdineof_tasks.reduced.markov import Markov

LEAST_SIGNAL = 0.05
"""The share of the variance outside the modes that counts as signal, however large the noise."""


def redistributed(eigenvalues: np.ndarray, beta: float) -> np.ndarray:
    """Return each amplitude's variance once a share `beta` of all variance is spread evenly.

    This is eq. 19 of Kaplan et al. (1997). The mean eigenvalue is the variance of a pixel, one.
    """
    return 1 - beta + beta / np.maximum(eigenvalues, 1.0)


def tuned_beta(information: np.ndarray, scores: np.ndarray) -> float:
    """Choose beta from each image's statistics of the first mode (Kaplan et al. 1997, appendix B).

    The first eigenvalue should be the geometric mean of its estimates by projection and by OI.
    """
    seen = information > 1
    if not seen.any():
        return 0.0
    projected, damped = (
        np.mean((scores[seen] / (information[seen] + prior)) ** 2) for prior in (0, 1)
    )
    return float(np.clip(1 - np.sqrt(projected * damped), 0, 0.5))


def fitted_to(prior: Markov, beta: float, amplitudes: np.ndarray, days: np.ndarray) -> Markov:
    """Return the Markov model of `amplitudes`, which an OI with this `prior` gave."""
    fitted = Markov.fit(amplitudes, days)
    # OI damps the amplitudes, so their variance comes from the eigenvalues where it can.
    variance = np.maximum(prior.variance - fitted.mean**2, fitted.variance)
    variance = np.minimum(variance, 4 * fitted.variance + beta * prior.variance)
    return replace(fitted, variance=variance)


def unresolved_signal(noise: float, beta: float, unresolved: np.ndarray) -> np.ndarray:
    """Take the noise out of a cube that repeats one map of the variance outside the modes."""
    signal = np.maximum(unresolved[:1] - noise, LEAST_SIGNAL * unresolved[:1])
    return np.broadcast_to((1 - beta) * signal + beta + 1e-9, unresolved.shape)


def with_noise(noise: float, signal: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """Return the variance of observations about an estimate that lacks this much `signal`."""
    if signal.strides[0] or precision.strides[0]:
        return signal + noise / precision
    return np.broadcast_to(signal[:1] + noise / precision[:1], signal.shape)
