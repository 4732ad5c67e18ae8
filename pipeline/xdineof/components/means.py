"""The maps of a variable's means, and its slow trend, on which several components build."""

from dataclasses import dataclass
from functools import partial
from math import prod
from typing import NamedTuple

import numpy as np

from xdineof.cubes.fields import Constant, Field, Static
from xdineof.cubes.record import Sampling
from xdineof.cubes.regional import PerImageNodes, lattice_of, node_counts
from xdineof.execution.job import Array, Job
from xdineof.reading import Series
from xdineof.stages import means

ROUNDS = 3
SMOOTH_PIXELS = 16.0
TREND_PIXELS = 32
"""The spacing of the trend's nodes. Closer ones would take over from the local OI."""
NEIGHBOURS_WEIGHT = 0.3
"""The mean of a pixel's neighbours counts for so many observations of its own."""
BYTES_PER_TREND_NODE = 32


class MeanFields(NamedTuple):
    """Each map of means with the trend of its region added, for some images."""

    smooth: Field
    sharp: Field


@dataclass(frozen=True)
class Means:
    """Two (1, row, column) maps."""

    sharp: Array
    """Each pixel's own mean. It keeps fixed patterns, and the noise of a short record."""
    smooth: Array

    @classmethod
    def fit(cls, job: Job, sampling: Sampling, values: Field) -> "Means":
        """Fit the maps and a trend in turn, so that the season of the clear days is no bias."""
        periodic = sampling.grid.periodic
        trend: Field = Constant(0.0)
        for remaining in reversed(range(ROUNDS)):
            sums = means.per_pixel(job, sampling, values - trend)[0]
            sharp = means.Smoothing(1.0, periodic, finish=_pixel_mean).apply(job, sums)
            if remaining:
                trend = _trend(job, sampling, values - Static(sharp), sampling.step, True)
                job.discard(sums, sharp)
        smooth = means.Smoothing(SMOOTH_PIXELS, periodic).apply(job, sums)
        job.discard(sums)
        return cls(sharp, smooth)

    def fields(self, job: Job, sampling: Sampling, values: Field, step: float) -> MeanFields:
        """Add the trend that these `values` show. `step` is the time step of the fit, in days."""
        trend = _trend(job, sampling, values - Static(self.sharp), step)
        return MeanFields(Static(self.smooth) + trend, Static(self.sharp) + trend)


def trend_bytes(series: Series) -> int:
    """Return what the client needs to smooth a trend, which has a value for each node and image."""
    nodes = prod(node_counts(series.grid.shape, TREND_PIXELS))
    return BYTES_PER_TREND_NODE * nodes * len(series.time)


def _pixel_mean(sums: np.ndarray, near: np.ndarray) -> np.ndarray:
    """Return each pixel's mean, or that of its neighbours where it has no observation."""
    return (sums[0] + NEIGHBOURS_WEIGHT * near) / (sums[1] + NEIGHBOURS_WEIGHT)


def _at_nodes(sums: np.ndarray, times: np.ndarray, periodic: bool, image_means: bool) -> np.ndarray:
    from xdineof_tasks import trend

    values = trend.regional(sums, times, periodic)
    return trend.with_image_means(values, sums) if image_means else values


def _trend(
    job: Job, sampling: Sampling, departures: Field, step: float, image_means: bool = False
) -> Field:
    """Smooth the departures by region and in time. With `image_means`, each image keeps its own."""
    lattice = lattice_of(sampling, TREND_PIXELS)
    sums = means.per_node(job, sampling, departures, lattice)
    smooth = partial(_at_nodes, sums, sampling.days / step, lattice.periodic, image_means)
    return PerImageNodes.of(job, lattice, job.step(smooth))
