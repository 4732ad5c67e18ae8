"""Leaving single wild values out of the analysis. They keep the flag of an observation."""

from dataclasses import replace
from functools import partial

import numpy as np

from xdineof.components.component import Component, NoState
from xdineof.components.filling import Filling
from xdineof.components.fitting import Fitting
from xdineof.cubes.cost import Cost
from xdineof.cubes.fields import Apply, Constant
from xdineof.cubes.reads import with_reads
from xdineof.cubes.record import Record
from xdineof.cubes.regions import Region
from xdineof.execution.job import Job
from xdineof.reading import Series
from xdineof.settings import Settings
from xdineof.stages import tiles, windows
from xdineof.stages.outliers import Outliers
from xdineof_tasks.outliers import WILD

WINDOW, WINDOW_CELLS = (16, 64, 64), 500_000
"""Wild values are first counted in windows of this shape, with so many cells in all."""
LEAST_SHARE = 2e-4
"""A smaller share of wild values there is not worth a trial."""
HALO_IMAGES = 3


def wild_values(record: Record) -> Outliers:
    return Outliers.of(record, record.anomaly, WILD)


def _count(wild: Outliers, region: Region) -> tuple[int, int]:
    values = wild.values.read(region)
    return int(np.count_nonzero(wild.read(region))), int(np.count_nonzero(values == values))


def _are_common(job: Job, record: Record) -> bool:
    wild, chosen = wild_values(record), windows.choose(record, WINDOW, WINDOW_CELLS)
    count = with_reads(partial(_count, wild), record.layout, wild)
    ((wild_count, observed),) = job.totals(count, [[(window,) for window in chosen]])
    return bool(wild_count > LEAST_SHARE * observed)


def _without_wild_values(job: Job, record: Record) -> Record:
    with job.stage("wild values"):
        marks = tiles.staged(job, record, wild_values(record), HALO_IMAGES)
    return record.rejecting(Apply(np.greater, marks, Constant(0.5)))


class WildValues(Component[NoState]):
    name = "wild_values"

    def cost(self, series: Series, settings: Settings) -> Cost:
        return Cost(fit_stages=(("validate", 1),))

    def fit(self, variable: Fitting) -> NoState | None:
        job, training, candidates = variable.job, variable.training, variable.candidates
        with job.stage("validate"):
            if not _are_common(job, training):
                return None
        plain = candidates.plain
        (before,), values = (
            candidates.misses([plain]),
            training.rejecting(wild_values(training)).anomaly,
        )
        with job.stage("validate"):
            trial = candidates.local.trial(training, values, [plain], rough=True)
            (after,) = candidates.tiles.run(trial).misses
        if not variable.is_clear_gain("leaving out wild values", before, after):
            return None
        variable.go_on_with(_without_wild_values(job, variable.record))
        return NoState()

    def apply(self, state: NoState, variable: Filling) -> None:
        if fitting := variable.fitting:  # It has just found them in these very images.
            variable.record = replace(variable.record, rejected=fitting.record.rejected)
        else:
            variable.record = _without_wild_values(variable.job, variable.record)
