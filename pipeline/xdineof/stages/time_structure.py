"""How each region changes with time: its cycles, and the variograms of what they leave."""

from collections.abc import Callable
from functools import partial

import numpy as np

from xdineof.cubes.fields import Field
from xdineof.cubes.lattice import SEASONS, Lattice
from xdineof.cubes.reads import with_reads
from xdineof.cubes.record import Record
from xdineof.cubes.regions import spans
from xdineof.execution.job import Array, Job
from xdineof.stages import periods
from xdineof.stages.periods import Place
from xdineof_tasks.temporal import cycles, kriging
from xdineof_tasks.temporal.cycles import WAVES, Clock

REGION_PIXELS = 160
SAMPLE_CELLS, SAMPLE_PIXELS = 200_000, (64, 500)
WIDER_OBSERVATIONS = 300
"""A region with this many in its sample gives its own variograms and the wider equal weight."""
WIDER_PAIRS = 15
"""The same for a season, in pairs of successive images."""
CYCLE_SHARE = 0.15
"""A cycle counts if it shows in this share of the observations."""


def clock_of(record: Record) -> Clock | None:
    time = record.series.time
    return Clock(time.days, time.year_phase()) if time.calendar else None


def _sample(
    values: Field, counts: Array, images: int, depth: int, period: slice, place: Place
) -> np.ndarray:
    """(image, pixel): a period's values at pixels that are spread over a place's observations."""
    total = np.cumsum(counts[:, *place].clip(0))
    wanted = int(np.clip(SAMPLE_CELLS / images, *SAMPLE_PIXELS))
    pixels = np.unique(np.searchsorted(total, (np.arange(wanted) + 0.5) * total[-1] / wanted))
    slabs = (values.read((times, *place)) for times in spans(period.stop, depth, period.start))
    return np.concatenate([slab.reshape(len(slab), -1)[:, pixels] for slab in slabs])


def _seasonal(values: np.ndarray, seasons: np.ndarray) -> np.ndarray:
    """(part, season): the change between successive images, over that of the whole year."""
    parts, weights = kriging.pair_sums(values, 1)
    parts = parts.clip(0) / (parts.clip(0) @ weights / weights.sum() + 1e-20)[:, None]
    shares = (seasons[1:] == seasons[1:].max(axis=1, keepdims=True)) * weights[:, None]
    return (parts @ shares + WIDER_PAIRS) / (shares.sum(axis=0) + WIDER_PAIRS)


def _cycle_factors(scales: np.ndarray, periods: np.ndarray, days: np.ndarray) -> np.ndarray:
    """On the terms: a cycle fitted to n turns takes up 1 / n of some, and is wrong by as much."""
    factors = np.ones(len(scales))
    for period in np.unique(periods):
        turns = max(len(np.unique(np.floor((days - days[0]) / period))), 1.5)
        # What is slower than a turn is nearly constant within it, and no part of a cycle.
        taken = np.minimum(16 * scales / period, 1) * np.minimum(period / scales, 1)
        factors *= 1 + 2 * taken / (turns - 1)
    return np.tile(factors, 2)


def _measure(
    days: np.ndarray,
    clock: Clock | None,
    seasons: np.ndarray,
    scales: np.ndarray,
    noise: float,
    removed: np.ndarray,
    values: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, float]:
    """The waves that a sample shows, its (part, term, season) variances, and its observations."""
    shown = np.zeros(len(WAVES), bool)
    seen = np.flatnonzero((values == values).any(axis=1))
    values, days = values[seen], days[seen]
    if not kriging.has_pairs(values):
        return shown, np.zeros((2, 2 * len(scales), seasons.shape[1])), 0.0
    if clock:
        shown, values = cycles.find(values, clock.at(seen))
    variances = kriging.fit(*kriging.measure(values, days), scales, noise)
    variances *= _cycle_factors(scales, np.append(WAVES[shown, 0], removed), days)
    variances = variances[:, :, None] * _seasonal(values, seasons[seen])[:, None]
    return shown, variances, float(np.count_nonzero(values == values))


def _measure_place(
    measure: Callable[[np.ndarray], tuple], sample: Callable[[Place], np.ndarray], place: Place
) -> tuple:
    return measure(sample(place))


def _each_place(
    job: Job, record: Record, places: list[Place], measure: Callable[[np.ndarray], tuple]
) -> list[tuple]:
    """`measure` of the sample of each place. A few places are first sampled period by period."""
    images, depth = len(record.days), record.layout.block[0]
    sample = partial(_sample, record.anomaly, record.census.staged, images, depth)
    parts, fields = periods.divide(images, depth, len(places)), (record.sea, record.anomaly)
    if len(parts) == 1:
        whole = partial(_measure_place, measure, partial(sample, parts[0]))
        return job.map(with_reads(whole, record.layout, *fields), places)
    calls = [[(period, place)] for place in places for period in parts]
    pieces = list(job.totals(with_reads(sample, record.layout, *fields), calls))
    samples = [np.concatenate(pieces[of_place]) for of_place in spans(len(pieces), len(parts))]
    return job.map(measure, samples)


def measure(
    job: Job, record: Record, scales: np.ndarray, noise: float
) -> tuple[np.ndarray, Lattice, np.ndarray] | None:
    """The waves of the record, and (part and term, season, row, column) variances on a lattice.

    None if no pixel is seen in two successive images.
    """
    lattice = Lattice.of(record, REGION_PIXELS)
    if record.days[-1] - record.days[0] < cycles.YEAR * (1 - 1 / SEASONS):
        lattice = lattice.all_year()
    cells = {n: cell for n, cell in lattice.cells().items() if record.census.per_pixel[cell].any()}
    task = partial(
        _measure,
        record.days,
        clock_of(record),
        lattice.shares(np.arange(len(record.days)), np.zeros(0), np.zeros(0))[0],
        scales,
        noise,
        np.array([cycles.YEAR] * (record.options.climatology == "fit")),
    )
    sums, counts = np.zeros((4 * len(scales), *lattice.nodes)), np.zeros(lattice.nodes)
    votes = np.zeros(len(WAVES))
    measured = _each_place(job, record, list(cells.values()), task)
    for node, (shown, variances, count) in zip(cells, measured, strict=True):
        sums[..., *node], counts[:, *node] = count * variances.reshape(len(sums), -1), count
        votes += count * shown
    if not counts.any():
        return None
    waves = WAVES[votes >= CYCLE_SHARE * counts[0].sum()]
    return waves, lattice, lattice.pooled(sums, counts, WIDER_OBSERVATIONS)
