"""Measuring how each region changes with time: its cycles, and variograms of what they leave."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from xdineof.cubes.fields import Field
from xdineof.cubes.reads import with_reads
from xdineof.cubes.record import Record
from xdineof.cubes.regional import SEASONS, lattice_of
from xdineof.cubes.regions import spans
from xdineof.execution.job import Array, Job
from xdineof.stages import periods
from xdineof.stages.periods import Place
from xdineof_tasks.lattice import Lattice
from xdineof_tasks.temporal import cycles, regional_change
from xdineof_tasks.temporal.cycles import WAVES, Clock
from xdineof_tasks.temporal.regional_change import RegionalChange

REGION_PIXELS = 160
SAMPLE_CELLS, SAMPLE_PIXELS = 200_000, (64, 500)
"""Each region is measured on about so many cells, from a number of pixels within this range."""
WIDER_OBSERVATIONS = 300
"""A region with this many in its sample gives its own variograms and the wider equal weight."""
CYCLE_SHARE = 0.15
"""A cycle counts if it shows in this share of the observations."""

Measure = Callable[[np.ndarray], RegionalChange]


class TimeStructure(NamedTuple):
    waves: np.ndarray
    """The rows of `WAVES` that the record shows."""
    lattice: Lattice
    variances: np.ndarray
    """The variance of each term of the variograms, as (part, term, season, row, column)."""


def clock_of(record: Record) -> Clock | None:
    """Return the record's times, unless they are mere numbers without a calendar."""
    return Clock(record.days, record.time.year_phase()) if record.time.calendar else None


def _sample(
    values: Field, counts: Array, images: int, depth: int, period: slice, place: Place
) -> np.ndarray:
    """Read a period's (image, pixel) values at pixels that are spread over a place's data."""
    total = np.cumsum(counts[:, *place].clip(0))
    wanted = int(np.clip(SAMPLE_CELLS / images, *SAMPLE_PIXELS))
    pixels = np.unique(np.searchsorted(total, (np.arange(wanted) + 0.5) * total[-1] / wanted))
    slabs = (values.read((times, *place)) for times in spans(period.stop, depth, period.start))
    return np.concatenate([slab.reshape(len(slab), -1)[:, pixels] for slab in slabs])


def _measure_place(
    measure: Measure, sample: Callable[[Place], np.ndarray], place: Place
) -> RegionalChange:
    return measure(sample(place))


def _each_place(
    job: Job, record: Record, places: list[Place], measure: Measure
) -> list[RegionalChange]:
    """Measure the sample of each place. A few places are first sampled period by period."""
    images, depth = len(record.days), record.layout.block[0]
    sample = partial(_sample, record.anomaly, record.census.staged, images, depth)
    parts, fields = periods.divide(images, depth, len(places)), (record.sea, record.anomaly)
    if len(parts) == 1:
        whole = partial(_measure_place, measure, partial(sample, parts[0]))
        return job.map(with_reads(whole, record.layout, *fields), places, RegionalChange)
    calls = [[(period, place)] for place in places for period in parts]
    pieces = list(job.totals(with_reads(sample, record.layout, *fields), calls))
    samples = [np.concatenate(pieces[of_place]) for of_place in spans(len(pieces), len(parts))]
    return job.map(measure, samples, RegionalChange)


def measure(job: Job, record: Record, scales: np.ndarray, noise: float) -> TimeStructure | None:
    """Fit terms at these time `scales`. The result is None if no pixel is seen twice running."""
    lattice = lattice_of(record, REGION_PIXELS)
    if record.days[-1] - record.days[0] < cycles.YEAR * (1 - 1 / SEASONS):
        lattice = lattice.all_year()
    cells = {n: cell for n, cell in lattice.cells().items() if record.census.per_pixel[cell].any()}
    task = partial(
        regional_change.measure,
        record.days,
        clock_of(record),
        lattice.season_shares(),
        scales,
        noise,
        np.array([cycles.YEAR] * (record.options.climatology == "fit")),
    )
    sums, counts = np.zeros((4 * len(scales), *lattice.nodes)), np.zeros(lattice.nodes)
    votes = np.zeros(len(WAVES))
    for node, change in zip(
        cells, _each_place(job, record, list(cells.values()), task), strict=True
    ):
        sums[..., *node] = change.observations * change.variances.reshape(len(sums), -1)
        counts[:, *node] = change.observations
        votes += change.observations * change.shown
    if not counts.any():
        return None
    variances = lattice.pooled(sums, counts, WIDER_OBSERVATIONS).reshape(2, -1, *lattice.nodes)
    return TimeStructure(WAVES[votes >= CYCLE_SHARE * counts[0].sum()], lattice, variances)
