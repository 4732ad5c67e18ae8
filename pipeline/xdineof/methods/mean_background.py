"""The plainest background: a map of pixel means, plus the slow trend of the image means."""

from dataclasses import dataclass

import numpy as np

from xdineof.cubes.fields import Constant, Field, PerImage, Static
from xdineof.cubes.record import Record
from xdineof.execution.job import Array, Job
from xdineof.stages import means

SMOOTH, SHARP = "smooth means", "pixel means"
ROUNDS = 3
TREND_STEPS = 3.0
SMOOTH_PIXELS = 16.0


@dataclass(frozen=True)
class Means:
    sharp: Array
    """(1, row, column). It keeps fixed patterns, and the noise of a short record."""
    smooth: Array

    @classmethod
    def fit(cls, job: Job, record: Record) -> "Means":
        """Alternate map and trend, so that the season of a pixel's clear days is no bias."""
        trend: Field = Constant(0.0)
        for remaining in reversed(range(ROUNDS)):
            sums = means.per_pixel(job, record, record.anomaly - trend)
            near = means.smooth_map(record, sums, 1.0)
            sharp = means.shared(job, record, (sums[0] + 0.3 * near) / (sums[1] + 0.3))
            if remaining:
                total, weight = means.per_image(job, record, record.anomaly - Static(sharp))
                trend = PerImage(total / np.maximum(weight, 1e-9))
        return cls(sharp, means.shared(job, record, means.smooth_map(record, sums, SMOOTH_PIXELS)))

    def fields(self, job: Job, record: Record, step: float) -> dict[str, Field]:
        total, weight = means.per_image(job, record, record.anomaly - Static(self.sharp))
        trend = PerImage(_trend(total, weight, record.days / step))
        return {
            SMOOTH: Static(self.smooth) + trend,
            SHARP: Static(self.sharp) + trend,
        }


def _trend(total: np.ndarray, weight: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Image means, bridged over empty images and smoothed. The local OI takes their jitter."""
    seen = weight > 0
    if not seen.any():
        return np.zeros(len(times))
    values = np.interp(times, times[seen], total[seen] / weight[seen])
    trust = weight / weight.max() + 1e-3
    sums = np.zeros((2, len(times)))
    for shift in range(-3 * int(TREND_STEPS), 3 * int(TREND_STEPS) + 1):
        other = np.arange(len(times)) + shift
        inside, other = (other >= 0) & (other < len(times)), other.clip(0, len(times) - 1)
        kernel = inside * trust[other] * np.exp(-(((times[other] - times) / TREND_STEPS) ** 2) / 2)
        sums += kernel * values[other], kernel
    return sums[0] / sums[1]
