"""Leaving single wild values out of an analysis."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from xdineof.components.component import Component, NoState
from xdineof.components.filling import Filling
from xdineof.components.fitting import Fitting
from xdineof.cubes.fields import Apply, Constant, Field
from xdineof.cubes.halos import Halo, HaloField
from xdineof.cubes.reads import with_reads
from xdineof.cubes.record import Record
from xdineof.cubes.regions import Region
from xdineof.execution.job import Job
from xdineof.stages import tiles, windows
from xdineof_tasks.local import wild

WINDOW, WINDOW_CELLS = (16, 64, 64), 500_000
HALO_PIXELS, HALO_IMAGES = 8, 3
LEAST_SHARE = 2e-4


@dataclass(frozen=True, eq=False)
class _Wild(HaloField):
    values: Field

    @classmethod
    def of(cls, record: Record) -> "_Wild":
        return cls(Halo.on(record.grid, HALO_PIXELS), record.anomaly)

    def sources(self) -> Sequence[Field]:
        return (self.values,)

    def compute(self, window: Region) -> np.ndarray:
        return wild.is_wild(self.halo.read(self.values, window))


def _count(values: Field, region: Region) -> tuple[int, int]:
    cube = values.read(region)
    return int(np.count_nonzero(wild.is_wild(cube))), int(np.count_nonzero(cube == cube))


def are_common(job: Job, record: Record) -> bool:
    chosen = [(window,) for window in windows.choose(record, WINDOW, WINDOW_CELLS)]
    count = with_reads(partial(_count, record.anomaly), record.layout, record.anomaly)
    ((wild_values, observed),) = job.totals(count, [chosen])
    return bool(wild_values > LEAST_SHARE * observed)


def removed(job: Job, record: Record) -> Record:
    marks = tiles.staged(job, record, _Wild.of(record), HALO_IMAGES)
    return record.rejecting(Apply(np.greater, marks, Constant(0.5)))


class WildValues(Component[NoState]):
    name = "wild_values"

    def fit(self, variable: Fitting) -> NoState | None:
        job, training, candidates = variable.job, variable.training, variable.candidates
        if not are_common(job, training):
            return None
        smooth = candidates.mean_fields.smooth
        (before,) = candidates.misses([smooth])
        values = training.rejecting(_Wild.of(training)).anomaly
        (after,) = candidates.tiles.run(
            candidates.local.trial(training, values, [smooth], rough=True)
        ).misses
        if not variable.is_clear_gain("wild", before, after):
            return None
        variable.go_on_with(removed(job, variable.record))
        return NoState()

    def apply(self, state: NoState, variable: Filling) -> None:
        variable.record = removed(variable.job, variable.record)
