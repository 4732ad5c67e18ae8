"""The plainest background: a map of pixel means, plus the slow trend of each region."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from xdineof.cubes.fields import Constant, Field, Static
from xdineof.cubes.lattice import Lattice, PerImageNodes
from xdineof.cubes.record import Record
from xdineof.execution.job import Array, Job
from xdineof.stages import means

SMOOTH, SHARP = "smooth means", "pixel means"
ROUNDS = 3
SMOOTH_PIXELS = 16.0
TREND_PIXELS = 32
"""The spacing of the trend's nodes. Closer ones would take over from the local OI."""


@dataclass(frozen=True)
class Means:
    sharp: Array
    """(1, row, column). It keeps fixed patterns, and the noise of a short record."""
    smooth: Array

    @classmethod
    def fit(cls, job: Job, record: Record) -> "Means":
        """Alternate map and trend, so that the season of a pixel's clear days is no bias."""
        periodic = record.series.grid.periodic
        trend: Field = Constant(0.0)
        for remaining in reversed(range(ROUNDS)):
            sums = means.per_pixel(job, record, record.anomaly - trend)[0]
            sharp = means.Smoothing(1.0, periodic, finish=_own_mean).apply(job, sums)
            if remaining:
                trend = _trend(job, record, Static(sharp), record.step, jitter=True)
                job.discard(sums, sharp)
        smooth = means.Smoothing(SMOOTH_PIXELS, periodic).apply(job, sums)
        job.discard(sums)
        return cls(sharp, smooth)

    def fields(self, job: Job, record: Record, step: float) -> dict[str, Field]:
        trend = _trend(job, record, Static(self.sharp), step)
        return {SMOOTH: Static(self.smooth) + trend, SHARP: Static(self.sharp) + trend}


def _own_mean(sums: np.ndarray, near: np.ndarray) -> np.ndarray:
    """Each pixel's mean, or that of its neighbours where it has no observation."""
    return (sums[0] + 0.3 * near) / (sums[1] + 0.3)


def _at_nodes(sums: np.ndarray, times: np.ndarray, periodic: bool, jitter: bool) -> np.ndarray:
    from xdineof_tasks import trend

    values = trend.regional(sums, times, periodic)
    if jitter:
        left, weight = ((sums[0] - values * sums[1]).sum(axis=(1, 2)), sums[1].sum(axis=(1, 2)))
        values += (left / np.maximum(weight, 1e-9))[:, None, None]
    return values


def _trend(job: Job, record: Record, background: Field, step: float, jitter: bool = False) -> Field:
    """Of the departures from `background`. With `jitter`, each image keeps its own mean."""
    lattice = Lattice.of(record, TREND_PIXELS)
    sums = means.per_node(job, record, record.anomaly - background, lattice)
    values = job.step(partial(_at_nodes, sums, record.days / step, lattice.periodic, jitter))
    return PerImageNodes(lattice, job.share(values, (256, *values.shape[1:])))
