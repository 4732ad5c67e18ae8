"""How an analysis compares with the observations that it used."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from xdineof.cubes.fields import Field
from xdineof.cubes.reads import with_reads
from xdineof.cubes.record import Record
from xdineof.cubes.regions import Region
from xdineof.execution.job import Job
from xdineof.stages import windows

WINDOW, CELLS = (16, 48, 48), 750_000
"""A larger record is measured in windows of about this many cells in all, to save a pass."""


def _sums(residual: Field, others: Sequence[Field], region: Region) -> tuple[np.ndarray]:
    values = residual.read(region)
    seen = ~np.isnan(values)
    terms = [seen, values[seen] ** 2, *(field.read(region)[seen] for field in others)]
    return (np.array([term.sum(dtype=float) for term in terms]),)


def mean_square(job: Job, record: Record, estimate: Field, *others: Field) -> np.ndarray:
    """Return the residuals' mean square and the mean of each other field, over the observed
    cells."""
    chosen = [(window,) for window in windows.choose(record, WINDOW, CELLS)]
    residual = record.anomaly - estimate
    add_up = with_reads(partial(_sums, residual, others), record.layout, residual, *others)
    ((sums,),) = job.totals(add_up, [chosen])
    return sums[1:] / max(sums[0], 1)
