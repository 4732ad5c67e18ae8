"""Staging other fields beside a record: those that settings name, and the run's other variables."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from xdineof.cubes.fields import Apply, Constant, Field, Reindexed, Static, Stored
from xdineof.cubes.plan import Layout, intake_shape
from xdineof.cubes.reads import Blocks, with_reads
from xdineof.cubes.record import Covariate, Record
from xdineof.cubes.regions import Region, regions, runs, spans
from xdineof.errors import InputError
from xdineof.execution.job import Array, Job
from xdineof.reading import Lazy, Series
from xdineof.reading.grid.placing import Placing, place
from xdineof.reading.references import readable
from xdineof.reading.time.pairing import Pairing, pair, step_of
from xdineof.stages.resampling import Resampled, cells_at_once
from xdineof.storage.fetching import Fetch, reads_of
from xdineof.storage.retry import retrying
from xdineof_tasks import census, gaps
from xdineof_tasks.resampling import MARGIN
from xdineof_tasks.sums import add

ABSENT = Constant(np.nan)


@dataclass(frozen=True, eq=False)
class Match:
    """A covariate as it was opened, and how it lies beside a record."""

    reference: str
    """The covariate as the settings name it, which tells an array from a file."""
    series: Series
    placing: Placing
    pairing: Pairing
    static: bool


@dataclass(frozen=True)
class ValueSummary:
    """A summary of a covariate's own values, where and when it overlaps the record."""

    moments: np.ndarray
    positive: int
    low: census.Extreme
    high: census.Extreme


@dataclass(frozen=True, eq=False)
class _Source(Field):
    values: Lazy

    def read(self, region: Region) -> np.ndarray:
        with readable():
            return np.asarray(retrying(self.values.__getitem__, region))

    def reads(self, region: Region) -> Iterable[Fetch]:
        return reads_of(self.values, region)


def _logged(values: np.ndarray) -> np.ndarray:
    return np.log10(gaps.positive(values))


def computed(job: Job, record: Record, match: Match) -> Match:
    """Compute the needed part of a Dask array into scratch, so that tasks can read it like a
    file."""
    from dask import delayed

    series, placing = match.series, match.placing
    size = intake_shape(series.shape, series.chunks, (1, 1, 1), cells_at_once(record.layout))
    # Interpolation looks past the cells that the record lies on, perhaps round the globe.
    around = np.arange(-MARGIN - 4, MARGIN + 5)[:, None]
    covered = zip(placing.covered(series.grid.shape), series.grid.shape, strict=True)
    rows, columns = ((cells + around) % length for cells, length in covered)
    axes = [
        [slice(i, min(i + step, length)) for i in (np.unique(cells // step) * step).tolist()]
        for cells, length, step in zip(
            (match.pairing.images(), rows, columns), series.shape, size, strict=True
        )
    ]
    target = job.array(series.shape, size, series.dtype)
    tasks = [
        delayed(partial(target.__setitem__, r), pure=False)(series.values[r])
        for r in product(axes[0], axes[1], axes[2])
    ]
    job.step(partial(job.runner.compute, tasks), list[Any], staged=True)
    return replace(match, reference="", series=replace(series, values=target, lazy=False))


def _summarise_block(source: Field, region: Region) -> tuple:
    values = source.read(region)
    return census.moments(values), int(np.count_nonzero(values > 0)), *census.extremes(values)


def summarise(job: Job, record: Record, match: Match) -> ValueSummary:
    series, placing = match.series, match.placing
    rows, columns = placing.covered(series.grid.shape)
    size = intake_shape(series.shape, series.chunks, (1, 1, 1), cells_at_once(record.layout))
    axes = [
        [part for _, run in runs(indices) for part in spans(run.stop, step, run.start)]
        for indices, step in zip((match.pairing.images(), rows, columns), size, strict=True)
    ]
    source = _Source(series.values)
    look = with_reads(partial(_summarise_block, source), Blocks(series.shape, size), source)
    summaries = job.stage_from(match.reference, look, product(*axes))
    each = ((m, n, census.Extreme(*low), census.Extreme(*high)) for m, n, low, high in summaries)
    return ValueSummary(*reduce(add, each))


def _keep(
    values: Field, counts: Array, observations: Field | None, target: Array, region: Region
) -> tuple:
    at_sea = gaps.blank(values.read(region), counts[:, region[1], region[2]] < 0)
    target[region] = at_sea
    same = (
        np.count_nonzero(abs(at_sea - observations.read(region)) <= 1e-6 * abs(at_sea))
        if observations
        else 0
    )
    return census.moments(at_sea), int(same)


class StagedCovariate(NamedTuple):
    values: Field
    moments: np.ndarray
    """The count, sum and sum of squares of its values over the record's domain."""
    copies: int
    """How many of its values equal the record's, if they were compared."""


def stage(
    job: Job, record: Record, match: Match, log: bool, compare: bool = False
) -> StagedCovariate:
    """Put a covariate on the record's grid and times, in log10 if `log` is set."""
    series, layout = match.series, record.layout
    if match.static:
        layout = replace(layout, shape=(1, *layout.shape[1:]), chunks=layout.map_chunks)
    source: Field = _Source(series.values)
    source = Apply(_logged, source) if log else source
    values = Resampled.of(job, layout, source, series.grid, match.placing, match.pairing)
    target = job.array(layout.shape, layout.chunks)
    observations = record.observations if compare and not match.static else None
    keep = with_reads(
        partial(_keep, values, record.census.staged, observations, target),
        layout,
        values,
        observations,
        record.sea,
    )
    pieces = regions(layout.shape, values.task_shape(layout, series.chunks))
    moments, same = reduce(add, job.stage_from(match.reference, keep, pieces))
    return StagedCovariate((Static if match.static else Stored)(target), moments, same)


def _copy(values: Field, target: Array, region: Region) -> None:
    target[region] = values.read(region)


def _staged(job: Job, layout: Layout, values: Field) -> Field:
    target = job.array(layout.shape, layout.chunks)
    job.map(
        with_reads(partial(_copy, values, target), layout, values), layout.blocks(), staged=True
    )
    return Stored(target)


def from_record(job: Job, record: Record, other: Record, values: Field | None = None) -> Covariate:
    """Another variable of the run as a covariate of `record`. All NaN if they share nothing.

    It is the anomaly of `other`, or these `values` on its grid and at its times. Only another
    grid, or times that fall between its own, take a pass and a copy.
    """
    values, ours, theirs = values or other.anomaly, record.series, other.series
    try:
        placing = place(ours.grid, theirs.grid)
        pairing = pair(ours.time, theirs.time, step_of(ours.time), step_of(theirs.time))
    except InputError:
        return Covariate(other.name, ABSENT)
    if not (placing.overlaps and pairing.paired.any()):
        return Covariate(other.name, ABSENT)
    height, width = theirs.grid.shape
    same_grid = np.array_equal(placing.rows.centres, np.arange(height)[:, None])
    same_grid &= np.array_equal(placing.columns.centres, np.arange(width)[None])
    if same_grid and np.array_equal(record.days, other.days):
        return Covariate(other.name, values)
    if same_grid and (pairing.stop - pairing.first).max() == 1:
        return Covariate(other.name, Reindexed(values, np.where(pairing.paired, pairing.first, -1)))
    resampled = Resampled.of(job, record.layout, values, theirs.grid, placing, pairing)
    return Covariate(other.name, _staged(job, record.layout, resampled))
