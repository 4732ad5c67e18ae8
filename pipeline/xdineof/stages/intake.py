"""Read the input once, into chunks that serve both images and time series, and count it."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import product

import numpy as np

from xdineof.cubes.fields import Stored
from xdineof.cubes.plan import Layout
from xdineof.cubes.record import Census, Record, Scaling
from xdineof.cubes.regions import Region, spans
from xdineof.errors import InputError
from xdineof.execution.job import Array, Job
from xdineof.reading.series import Lazy, Series
from xdineof.reading.values.hints import check_values
from xdineof_tasks import census
from xdineof_tasks.eof.iteration import add

log = logging.getLogger(__name__)

SLABS_PER_GROUP = 16
LARGEST_VALUE = 1e18


@dataclass(frozen=True, eq=False)
class _Intake:
    values: Array
    errors: Array | None
    domain: Array | None
    log: bool

    def read(self, source: Lazy, errors: Lazy | None, region: Region) -> tuple:
        return self.keep(region, source[region], None if errors is None else errors[region])

    def keep(self, region: Region, values: np.ndarray, errors: np.ndarray | None) -> tuple:
        if self.domain is not None:
            values = np.where(self.domain[:, region[1], region[2]], values, np.nan)
        read = census.moments(values)
        ranges, used = census.extremes(values), read
        if self.log:
            values = np.where(values > 0, values, np.nan)
            used = census.moments(np.log10(values))
        self.values[region] = values
        spread = np.zeros(3)
        if errors is not None and self.errors is not None:
            errors = np.where(np.isfinite(values) & (errors >= 0), errors, np.nan)
            if self.log:
                errors = errors / (values * np.log(10))
            self.errors[region] = errors
            spread = census.moments(np.log(np.where(errors > 0, errors, np.nan)))
        per_pixel, per_image = census.coverage(values)
        return per_pixel, [(region[0].start, per_image)], read, used, spread, *ranges


def _groups(layout: Layout) -> list[list[tuple[Region]]]:
    """Runs of slabs over one area, whose pixel counts are added up on the workers."""
    times, rows, columns = map(spans, layout.shape, layout.intake)
    return [
        [((slab, y, x),) for slab in times[part]]
        for part, y, x in product(spans(len(times), SLABS_PER_GROUP), rows, columns)
    ]


def _read(job: Job, series: Series, intake: _Intake, groups: list) -> Iterator[tuple]:
    if not series.lazy:
        read = partial(intake.read, series.values, series.errors)
        yield from job.totals(read, groups, staged=True)
        return
    from dask import delayed

    errors = series.errors
    keep = delayed(intake.keep, pure=False)
    tasks = [
        delayed(reduce)(
            add,
            [keep(r, series.values[r], None if errors is None else errors[r]) for (r,) in group],
        )
        for group in groups
    ]
    yield from job.runner.compute(tasks)


def stage(job: Job, series: Series, layout: Layout, scaling: Scaling | None = None) -> Record:
    """Stage one variable. Without a stored `scaling`, its own statistics give one."""
    options = job.settings.variable(series.name)
    dtype = series.dtype if job.settings.keep_observed else np.float32
    intake = _Intake(
        job.array(layout.shape, layout.chunks, dtype),
        None if series.errors is None else job.array(layout.shape, layout.chunks),
        None if series.domain is None else job.share(series.domain[None], layout.map_chunks),
        options.log,
    )
    per_pixel, per_image = np.zeros(layout.shape[1:], np.int32), np.zeros((layout.shape[0], 2))
    groups = _groups(layout)
    sums: list[tuple] = []
    for group, result in zip(groups, _read(job, series, intake, groups), strict=True):
        counts, slabs, *moments, low, high = result
        per_pixel[group[0][0][1:]] += counts
        for first, slab in slabs:
            per_image[first : first + len(slab)] += slab
        sums.append((*moments, census.Extreme(*low), census.Extreme(*high)))
    read, used, spread, low, high = reduce(add, sums)

    if read[0]:
        extremes = -low.value, high.value, low.times, high.times
        check_values(
            series.name, *extremes, int(read[0]), *mean_and_std(read), options, series.attrs
        )
        if max(low.value, high.value) > LARGEST_VALUE:
            raise InputError(
                f"{series.name} holds values beyond {LARGEST_VALUE:g}; declare a fill value with "
                "--missing-value, or change its units"
            )
    if dropped := int(read[0] - used[0]):
        log.warning("%s: %d values <= 0 are treated as missing under --log", series.name, dropped)
    if not used[0] and not scaling:
        raise InputError(
            f"every value of {series.name} is missing; check --var, --mask, --log, the quality "
            "level and the selected box and period"
        )
    constant = False
    if not scaling:
        mean, std = mean_and_std(used)
        constant = -low.value == high.value or std == 0
        if constant:
            mean = float(np.log10(high.value)) if options.log else high.value
        typical = np.exp(spread[1] / spread[0]) if spread[0] else 1.0
        scale = 1.0 if constant else rounded(std)
        scaling = Scaling(options.log, rounded(mean), scale, rounded(typical))
    return Record(
        series,
        options,
        layout,
        Stored(intake.values),
        None if intake.errors is None else Stored(intake.errors),
        per_pixel > 0 if series.domain is None else series.domain,
        Census(per_pixel, per_image[:, 0], per_image[:, 1] / np.maximum(per_image[:, 0], 1)),
        scaling,
        constant,
    )


def balance(records: Sequence[Record]) -> list[Record]:
    """Weigh variables as their `scale` settings say, keeping the pooled variance at one."""
    spreads = np.array([r.scaling.scale / (r.options.scale or r.scaling.scale) for r in records])
    pooled = np.sqrt(np.average(spreads**2, weights=[r.census.per_image.sum() for r in records]))
    return [
        replace(r, scaling=replace(r.scaling, scale=rounded(r.scaling.scale * pooled / spread)))
        for r, spread in zip(records, spreads, strict=True)
    ]


def mean_and_std(moments: np.ndarray) -> tuple[float, float]:
    count, total, squares = moments
    return float(total / count), float(np.sqrt(max(squares / count - (total / count) ** 2, 0)))


def rounded(value: float) -> float:
    """To float32, which hides the order in which blocks were added up."""
    return float(np.float32(value))
