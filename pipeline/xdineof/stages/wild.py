"""Leaving single wild values out of an analysis."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from xdineof.cubes.fields import Apply, Constant, Field
from xdineof.cubes.record import Record
from xdineof.cubes.regions import Region
from xdineof.execution.job import Job
from xdineof.stages import tiles, windows
from xdineof_tasks.local import wild

WINDOW, WINDOW_CELLS = (16, 64, 64), 500_000
LEAST_SHARE = 2e-4
"""Fewer wild values than this are not worth a trial."""


@dataclass(frozen=True, eq=False)
class _Wild(Field):
    """Judged within whatever region is read, so it is read by tiles."""

    values: Field

    def read(self, region: Region) -> np.ndarray:
        return wild.is_wild(self.values.read(region))


def _count(values: Field, region: Region) -> tuple[int, int]:
    cube = values.read(region)
    return int(np.count_nonzero(wild.is_wild(cube))), int(np.count_nonzero(cube == cube))


def are_common(job: Job, record: Record) -> bool:
    chosen = [(window,) for window in windows.choose(record, WINDOW, WINDOW_CELLS)]
    ((found, observed),) = job.totals(partial(_count, record.anomaly), [chosen])
    return bool(found > LEAST_SHARE * observed)


def on_trial(record: Record) -> Record:
    """`record` without its wild values, for a few tiles to be read of it."""
    return record.rejecting(_Wild(record.anomaly))


def removed(job: Job, record: Record) -> Record:
    marks = tiles.staged(job, record, _Wild(record.anomaly), tiles.NARROW_HALOS)
    return record.rejecting(Apply(np.greater, marks, Constant(0.5)))
