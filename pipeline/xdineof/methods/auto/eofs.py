"""EOFs of a complete first fill, with a Kalman smoother for their amplitudes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xdineof.cubes.fields import Constant, Field, Stored
from xdineof.cubes.matrix import Matrix
from xdineof.execution.job import Job
from xdineof.methods.reduced import Fitting
from xdineof.methods.sources import Source
from xdineof.stages import dineof, patterns, sample
from xdineof_tasks.eof.temporal_filter import TemporalFilter


def _mode_count(job: Job, images: int, pixels: int) -> int:
    """With nearly as many modes as images, the EOFs would only repeat the first fill."""
    settings = job.settings
    return settings.modes or max(min(settings.max_modes, images // 2, pixels // 2), 1)


def eofs_of_fills(
    job: Job, matrix: Matrix, fills: Sequence[Field], noise: Sequence[float]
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
    packed = dineof.HeldBlocks(job, gathered, columns, None)
    found = packed.describe(packed.zero, TemporalFilter(matrix.days[columns], 0.0, 1), modes)
    del packed

    noises = matrix.per_member([max(own, 1e-6) for own in noise])
    found = replace(found, residual=noises)
    fit = dineof.Fit(columns, modes, found, found, [])
    fitting = Fitting(job, matrix, Source(picked, fit, None), noises, "smoother")
    known: list[Field] = [
        Stored(patterns.regress(job, panel, fitting.regression(found, index)).patterns)
        for index, panel in enumerate(complete)
    ]
    return replace(fitting, source=Source(picked, fit, known, known))
