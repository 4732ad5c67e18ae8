"""Saying how many stored observations a run gives up."""

import logging
from dataclasses import asdict, astuple, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from xdineof.commands.retention.likeness import other_meaning
from xdineof.commands.retention.overlap import Overlap
from xdineof.cubes.fields import Field
from xdineof.cubes.record import Record
from xdineof.cubes.regions import Region, slabs
from xdineof.errors import InputError, RunError
from xdineof.execution.job import Job
from xdineof.output.contents import Contents
from xdineof.output.observations import StoredVariable
from xdineof.output.result import Result
from xdineof.output.splicing import NONE, as_given, positions, snapped, splice
from xdineof.reading import Lazy, Series
from xdineof.storage.locations import Location
from xdineof_tasks.differences import difference

log = logging.getLogger(__name__)

KEY = "dropped"
"""In the summary."""


@dataclass(frozen=True)
class Loss:
    """Of one variable."""

    images: int = 0
    observations: int = 0
    """Those of the images that go, and of any other cell that is left without a value."""
    replaced: int = 0
    """Observations that get another value."""


def told(losses: dict[str, Loss]) -> dict[str, Any]:
    """Log them, and give them as a part of the summary."""
    for name, loss in losses.items():
        if loss != Loss():
            log.warning(
                "Dropping %d images and %d observations of %s from the store, and replacing %d",
                *(loss.images, loss.observations, name, loss.replaced),
            )
    return {KEY: {name: asdict(loss) for name, loss in losses.items()}}


def announce(job: Job, output: Location, contents: Contents) -> dict[str, Any]:
    """What goes if `contents` replaces a store at `output`.

    It is counted on what is about to be written, whichever way that came about.
    """
    records = {part.record.name: part.record for part in contents.parts}
    found = job.step(partial(_losses, job, output, records))
    return told({name: Loss(*counts) for name, counts in found}) if found else {}


def _losses(job: Job, output: Location, records: dict[str, Record]) -> list[tuple[str, tuple]]:
    try:
        result = Result.open(output)
    except InputError:
        return []
    try:
        with job.stage("compare"):
            stored = [StoredVariable.of(result, name).series for name in result.names]
            return [(old.name, astuple(_loss(job, old, records.get(old.name)))) for old in stored]
    except RunError:
        raise
    except Exception as error:
        # A damaged store is a good reason to overwrite it. A refit has read it by now.
        log.warning("The observations that %s loses cannot be counted: %s", output, error)
        return []


@dataclass(frozen=True, eq=False)
class _Staged:
    field: Field

    def __getitem__(self, region: Region) -> np.ndarray:
        return self.field.read(region)


def _count(old: Lazy, new: Lazy, region: Region) -> tuple[int, int]:
    found = [difference(*images) for images in zip(old[region], new[region], strict=True)]
    return sum(each.lost for each in found), sum(each.altered for each in found)


def _loss(job: Job, old: Series, record: Record | None) -> Loss:
    days, images = old.time.days, np.full(len(old.time), NONE)
    after = splice(old, days)
    if record and not other_meaning(record.series, old):
        new = as_given(replace(record.series, values=_Staged(record.as_read), errors=None))
        if overlap := Overlap.of(old, new, record.options.bbox):
            images = positions(snapped(new.time, days), days)
            new = overlap.on_old_grid(new, old.grid)
            after = splice(new, days, (new, images))
    count = partial(_count, old.values, after.values)
    lost, altered = np.sum(job.runner.run(count, slabs(old.shape, old.chunks)), axis=0)
    return Loss(int(np.count_nonzero(images == NONE)), int(lost), int(altered))
