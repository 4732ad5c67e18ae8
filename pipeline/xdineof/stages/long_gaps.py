"""The cells whose pixel has no observation near them in time."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from xdineof.conventions.times import rounding
from xdineof.cubes.fields import Apply, Field, Stored
from xdineof.cubes.record import Record
from xdineof.cubes.regions import Region, areas, spans
from xdineof.execution.job import Array, Job
from xdineof.storage.fetching import Declared, Fetch


def _sweep(
    observations: Field, days: np.ndarray, reach: float, task: tuple[Array, int, list[Region]]
) -> None:
    """Go through one area forwards or backwards, marking where the last observation is too far."""
    target, direction, blocks = task
    last = np.array(-np.inf)
    for region in blocks[::direction]:
        seen = ~np.isnan(observations.read(region))
        far = np.empty(seen.shape, bool)
        for t, day in list(enumerate(direction * days[region[0]]))[::direction]:
            last = np.where(seen[t], day, last)
            far[t] = last < day - reach
        target[region] = far


def _sweep_reads(observations: Field, task: tuple[Array, int, list[Region]]) -> Iterator[Fetch]:
    _, direction, blocks = task
    return (fetch for region in blocks[::direction] for fetch in observations.reads(region))


def further_than(job: Job, record: Record, days: float) -> Field:
    """True where the nearest accepted observation of the pixel is more than `days` away."""
    layout = record.layout
    before, after = (job.array(layout.shape, layout.chunks, bool) for _ in range(2))
    tasks = [
        (target, direction, [(times, *area) for times in spans(layout.shape[0], layout.block[0])])
        for area in areas(layout.shape, layout.block)
        for target, direction in ((before, 1), (after, -1))
    ]
    accepted = record.anomaly if record.rejected else record.observations
    sweep = partial(_sweep, accepted, record.days, days + rounding(record.days))
    job.map(Declared(sweep, partial(_sweep_reads, accepted)), tasks, staged=True)
    return Apply(np.logical_and, Stored(before), Stored(after))
