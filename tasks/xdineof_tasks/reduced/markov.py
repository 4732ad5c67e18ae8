"""The diagonal Markov model of EOF amplitudes (Kaplan et al. 1997, section 3.4)."""

from dataclasses import dataclass

import numpy as np

CANDIDATE_SCALES = np.geomspace(0.1, 1000, 60)


@dataclass(frozen=True)
class Markov:
    """Independent amplitudes that relax to `mean`, with correlation exp(-dt / time_scale)."""

    mean: np.ndarray
    variance: np.ndarray
    time_scale: np.ndarray

    def persistence(self, days: float | np.ndarray) -> np.ndarray:
        return np.exp(-days / self.time_scale)

    @classmethod
    def fit(cls, amplitudes: np.ndarray, days: np.ndarray) -> "Markov":
        """Fit the model to (image, mode) amplitudes, by the likelihood of each step given the one
        before."""
        mean = amplitudes.mean(axis=0, dtype=float)
        anomaly = amplitudes - mean
        variance = np.maximum(np.mean(anomaly**2, axis=0), 1e-4 * np.mean(amplitudes**2) + 1e-12)
        steps = np.diff(days)[:, None]
        if not len(steps):
            return cls(mean, variance, np.ones_like(mean))
        scales = CANDIDATE_SCALES * np.median(steps)
        costs = []
        for scale in scales:
            kept = np.exp(-steps / scale)
            spread = variance * (1 - kept**2) + 1e-12
            costs.append(
                np.sum((anomaly[1:] - kept * anomaly[:-1]) ** 2 / spread + np.log(spread), 0)
            )
        return cls(mean, variance, scales[np.argmin(costs, axis=0)])
