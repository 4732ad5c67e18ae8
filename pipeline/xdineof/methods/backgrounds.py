"""The backgrounds that `auto` adds local OI to: means, and the EOFs of a first fill."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from xdineof.execution.job import Array, Job
from xdineof.methods.reduced import Fitting
from xdineof.methods.sources import Source
from xdineof.stages import dineof, means, patterns, sample
from xdineof.stages.fields import Constant, Field, PerImage, Static, Stored
from xdineof.stages.matrix import Matrix
from xdineof.stages.record import Record
from xdineof_tasks.eof.temporal_filter import TemporalFilter

ROUNDS = 3
TREND_STEPS = 3.0
SMOOTH_PIXELS = 16.0


@dataclass(frozen=True)
class Means:
    """A map of pixel means, plus the slow trend of the image means."""

    sharp: Array
    """(1, row, column). It keeps fixed patterns, but also the noise of a short record."""
    smooth: Array

    @classmethod
    def fit(cls, job: Job, record: Record) -> "Means":
        """Alternate between the two, so that the season of a pixel's clear days does not bias it."""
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
            "smooth means": Static(self.smooth) + trend,
            "pixel means": Static(self.sharp) + trend,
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


def _mode_count(job: Job, images: int, pixels: int) -> int:
    """With nearly as many modes as images, the EOFs would only repeat the first fill."""
    settings = job.settings
    return settings.modes or max(min(settings.max_modes, images // 2, pixels // 2), 1)


def eofs_of_fills(
    job: Job, matrix: Matrix, fills: Sequence[Field], noise: dict[str, float]
) -> Fitting:
    """A smoother on the EOFs of complete fields, one for each variable of `matrix`."""
    settings = job.settings
    # A first fill leans on neighbours, so even a record of sparse images has EOFs to offer.
    usual = min(np.median(m.record.coverage[m.record.coverage > 0]) for m in matrix.members)
    columns = dineof.fitted_columns(matrix, settings, min(settings.min_coverage, usual / 2))
    dineof.filters(matrix.days[columns], settings)
    picked = sample.gather(job, matrix, 0)
    dineof.most_modes(settings, len(columns), picked.size)
    modes = _mode_count(job, len(columns), picked.size)
    complete = [
        replace(panel, precision=Constant(1.0), points=Constant(False))
        for panel in matrix.panels_of(fills)
    ]
    gathered = [
        sample.gather_panel(job, panel, pixels, len(pixels))[0]
        for panel, pixels in zip(complete, picked.pixels, strict=True)
    ]
    packed = dineof.Packed(job, gathered, columns, None)
    found = packed.describe(packed.zero, TemporalFilter(matrix.days[columns], 0.0, 1), modes)
    del packed

    noises = [max(noise[member.record.name], 1e-6) for member in matrix.members]
    found = replace(found, residual=noises)
    fit = dineof.Fit(columns, modes, found, found, [])
    fitting = Fitting(job, matrix, Source(picked, fit, None), noises, "smoother")
    known: list[Field] = [
        Stored(patterns.regress(job, panel, fitting.regression(found, index)).patterns)
        for index, panel in enumerate(complete)
    ]
    return replace(fitting, source=Source(picked, fit, known, known))
