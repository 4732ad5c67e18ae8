"""Scores for undetected cloud: the analysis residual, the local median and nearby cloud."""

import numpy as np

MEDIAN_WEIGHT = 0.2
EDGE_BONUS = 0.3
"""In deviations, for a cell with cloud all round."""
THRESHOLDS = {"low": (2.6, 5.0), "high": (5.0, 2.6), "both": (2.9, 2.9)}
"""For each expected side, how many deviations below and above make an outlier."""
MAD_TO_STD = 1.4826


def evidence(anomaly: np.ndarray, residual: np.ndarray, sea: np.ndarray) -> np.ndarray:
    """(3, time, y, x): the residual, the departure from the neighbours' median, their cloudiness.

    `anomaly` and `residual` have NaN in the gaps, and `sea` is a (1, y, x) mask.
    """
    _, height, width = anomaly.shape
    shifts = [
        (slice(None), slice(y, y + height), slice(x, x + width)) for y in range(3) for x in range(3)
    ]
    del shifts[4]
    border = (0, 0), (1, 1), (1, 1)
    padded, coast = np.pad(anomaly, border, constant_values=np.nan), np.pad(sea, border)
    neighbours = np.sort(np.stack([padded[shift] for shift in shifts], axis=-1), axis=-1)
    seen = np.count_nonzero(~np.isnan(neighbours), axis=-1)
    middle = np.stack([np.maximum(seen - 1, 0) // 2, seen // 2], axis=-1)
    median = np.take_along_axis(neighbours, middle, axis=-1).mean(axis=-1)
    cloudy = (np.sum([coast[shift] for shift in shifts], axis=0) - seen) / len(shifts)
    return np.stack(
        [residual, np.where(seen >= 3, anomaly - median, residual), cloudy], dtype=np.float32
    )


def _deviation(values: np.ndarray) -> float:
    # The floor serves data so coarsely packed that most residuals are zero.
    spread = MAD_TO_STD * np.median(abs(values - np.median(values)))
    return float(max(spread, 0.3 * values.std(), 1e-6))


def score_weights(samples: np.ndarray) -> np.ndarray:
    """Weights on (2, point) residuals and departures that give good values unit deviation."""
    weights = np.array([1 - MEDIAN_WEIGHT, MEDIAN_WEIGHT]) / [_deviation(row) for row in samples]
    return weights / _deviation(weights @ samples)


def reject(found: np.ndarray, weights: np.ndarray, side: str) -> np.ndarray:
    score = weights[0] * found[0] + weights[1] * found[1]
    below, above = THRESHOLDS[side]
    return (score < EDGE_BONUS * found[2] - below) | (score > above - EDGE_BONUS * found[2])
