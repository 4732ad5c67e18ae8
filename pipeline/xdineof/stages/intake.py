"""Read the input once, into chunks that serve both images and time series, and count it."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import product
from typing import Any

import numpy as np

from xdineof.conventions.attributes import WEIGHED_BY
from xdineof.cubes.fields import Constant, Field, Static, Stored
from xdineof.cubes.plan import Layout
from xdineof.cubes.reads import with_reads
from xdineof.cubes.record import Census, Record, Scaling, has_history
from xdineof.cubes.regions import Region, regions, slabs, spans
from xdineof.cubes.time_axis import OutputAxis
from xdineof.errors import InputError
from xdineof.execution.job import Array, Job
from xdineof.reading import doubts
from xdineof.reading.doubts import ValueStatistics
from xdineof.reading.series import Lazy, Series
from xdineof.reading.values import rejections
from xdineof.reading.values.hints import check_values
from xdineof.settings import Variable
from xdineof.stages import bounds, pixel_counts
from xdineof_tasks import census, differences, gaps, oddities
from xdineof_tasks.sums import add

log = logging.getLogger(__name__)

SLABS_PER_GROUP = 16
LARGEST_VALUE = 1e18


@dataclass(frozen=True, eq=False)
class _Intake:
    """The arrays are those of a `Record`. One serves for two where they would be equal."""

    as_read: Array
    errors_as_read: Array | None
    observations: Array
    errors: Array | None
    counts: Array
    """(group in time, row, column): each group's observations in each pixel."""
    group_images: int
    outside: Field | None
    masked: bool
    """Whether the user put cells outside. If only a fit did, their values are still checked."""
    log: bool
    verified: bool
    closed: Array | None
    """True in the cells that a changing mask leaves out."""
    sampled: Sequence[np.ndarray]
    """The images, rows and columns whose values go to the client, for its look at them."""

    def read(self, source: Lazy, errors: Lazy | None, region: Region) -> tuple:
        return self.keep(region, source[region], None if errors is None else errors[region])

    def read_images(self, source: Lazy, errors: Lazy | None, regions: Sequence[Region]) -> tuple:
        """What `read` and `finish` give for each of these regions, added up."""
        return reduce(add, (self.finish(self.read(source, errors, region)) for region in regions))

    def keep(self, region: Region, values: np.ndarray, errors: np.ndarray | None) -> tuple:
        values, left_out = rejections.tally(values)
        self.as_read[region] = values
        if self.errors_as_read is not None:
            self.errors_as_read[region] = errors
        given = None if self.errors is None else errors
        checksums = differences.checksums(values, given, values.dtype) if self.verified else None

        if self.outside and self.masked:
            values = gaps.without(values, self.outside.read(region))
        if self.closed is not None:
            values = gaps.without(values, self.closed[region])
        of_images = census.moments_of_images(values)
        places, indices = _within(self.sampled, region)
        sample = [(places, values[np.ix_(*indices)])] if all(map(len, indices)) else []
        read = used = of_images.sum(axis=0)
        ranges = census.extremes(values)
        if self.log:
            values = gaps.positive(values)
            used = census.moments(np.log10(values))
        per_pixel, per_image = census.coverage(values, self.counts.dtype)
        if self.outside and not self.masked:
            values = gaps.without(values, self.outside.read(region))
            per_image = census.coverage(values)[1]

        if self.observations is not self.as_read:
            rounded_values = values.astype(self.observations.dtype, copy=False)
            self.observations[region] = np.log10(rounded_values) if self.log else rounded_values
        spread = np.zeros(3)
        if errors is not None and self.errors is not None:
            errors = gaps.usable_errors(self.log, errors, values)
            if self.errors is not self.errors_as_read:
                self.errors[region] = errors
            spread = census.moments(np.log(gaps.positive(errors)))
        slab = region[0].start, np.hstack([per_image, of_images]), checksums
        return per_pixel, [region], [slab], sample, read, used, spread, left_out, *ranges

    def finish(self, total: tuple) -> tuple:
        """A group's map stays in scratch, since a long record has hundreds of them."""
        per_pixel, ((times, *area), *_), *rest = total
        self.counts[times.start // self.group_images, *area] = per_pixel
        return tuple(rest)


def _within(sampled: Sequence[np.ndarray], region: Region) -> tuple[list[int], list[np.ndarray]]:
    """Return where a region's part of the sample begins, and its indices in the region."""
    pairs = list(zip(sampled, region, strict=True))
    indices = [own[(own >= part.start) & (own < part.stop)] - part.start for own, part in pairs]
    return [int(np.searchsorted(own, part.start)) for own, part in pairs], indices


def _groups(layout: Layout) -> list[list[tuple[Region]]]:
    """Runs of slabs over one area, whose pixel counts are added up on the workers."""
    times, rows, columns = map(spans, layout.shape, layout.intake)
    return [
        [((slab, y, x),) for slab in times[part]]
        for part, y, x in product(spans(len(times), SLABS_PER_GROUP), rows, columns)
    ]


def _read(job: Job, series: Series, intake: _Intake, layout: Layout) -> Iterator[tuple]:
    groups, sources = _groups(layout), (series.values, series.errors)
    if not series.lazy:
        read = with_reads(partial(intake.read, *sources), layout, *sources, intake.outside)
        if not layout.by_file:
            yield from job.totals(read, groups, intake.finish, staged=True)
            return
        # Whichever worker is free takes the next files, since none has them yet.
        whole = replace(read, position=None).in_batches(partial(intake.read_images, *sources))
        periods = [
            [([region for (region,) in slab],)] for slab in slabs(layout.shape, layout.intake)
        ]
        yield from job.totals(whole, periods, staged=True)
        return
    from dask import delayed

    errors = series.errors
    keep, finish = (delayed(step, pure=False) for step in (intake.keep, intake.finish))
    kept = (
        [keep(r, series.values[r], None if errors is None else errors[r]) for (r,) in group]
        for group in groups
    )
    tasks = [finish(delayed(reduce)(add, group)) for group in kept]
    yield from job.step(partial(job.runner.compute, tasks), list[Any], staged=True)


def weighs_by_errors(options: Variable, attrs: Mapping[str, Any]) -> bool:
    """A store goes on holding errors that its settings have ceased to use."""
    asked = options.error_var or options.sses_error or options.variance_var
    return bool(asked or WEIGHED_BY in attrs)


def _prepare(job: Job, series: Series, layout: Layout, outside: Field | None) -> _Intake:
    options = job.settings.variable(series.name)
    if series.domain is not None:
        outside = Static(job.share(~series.domain[None], pixel_counts.band(layout)))
    unaltered = outside is None and not options.log and not series.changing_mask
    cube = partial(job.array, layout.shape, layout.chunks)
    as_read = cube(series.dtype)
    dtype = series.dtype if job.settings.keep_observed else np.float32
    observations = as_read if unaltered and dtype == series.dtype else cube(dtype)
    errors = errors_as_read = None if series.errors is None else cube(series.dtype)
    if errors is None or not weighs_by_errors(options, series.attrs):
        errors = None
    elif not (unaltered and series.dtype == np.float32):
        errors = cube(np.float32)
    images = layout.intake[0] * (1 if layout.by_file else SLABS_PER_GROUP)
    counts = job.array(
        (-(-layout.shape[0] // images), *layout.shape[1:]),
        (1, layout.chunks[1], layout.intake[2]),
        np.min_scalar_type(min(images, layout.shape[0])),
    )
    masked = series.domain is not None or options.mask is not None
    return _Intake(
        *(as_read, errors_as_read, observations, errors, counts, images, outside, masked),
        options.log,
        bool(series.checksums),
        _staged_mask(job, series, layout),
        oddities.sampled_indices(layout.shape),
    )


def _copy(source: Lazy, target: Array, region: Region) -> None:
    target[region] = source[region]


def _staged_mask(job: Job, series: Series, layout: Layout) -> Array | None:
    if not series.changing_mask:
        return None
    is_given = np.isin(np.arange(len(series.time)), OutputAxis.of(series.time).given)
    target = job.array(layout.shape, layout.chunks, bool)
    copy = partial(_copy, series.changing_mask.at(series.time, is_given), target)
    job.stage_from(
        job.settings.variable(series.name).mask or "", copy, regions(layout.shape, layout.intake)
    )
    return target


def _verify(series: Series, checksums: np.ndarray) -> None:
    for image, expected in series.checksums.items():
        if checksums[image] != expected:
            raise InputError(
                f"the image of {series.name} at {series.time.label(image)} changed or went bad "
                "while it was being read, so the store stays as it was; run again"
            )


def stage(
    job: Job,
    series: Series,
    layout: Layout,
    scaling: Scaling | None = None,
    outside: Field | None = None,
) -> Record:
    """Stage one variable. Its own statistics give what no earlier fit does.

    A fit gives the `scaling`, and the cells `outside` its domain. The record's options have their
    bounds as numbers.
    """
    options = job.settings.variable(series.name)
    intake = _prepare(job, series, layout, outside)
    per_image, checksums = np.zeros((layout.shape[0], 5)), np.zeros(layout.shape[0], np.int64)
    sums: list[tuple] = []
    sample = np.full([len(indices) for indices in intake.sampled], np.nan)
    for counted, sampled, *moments, low, high in _read(job, series, intake, layout):
        for corner, part in sampled:
            sample[*(slice(at, at + size) for at, size in zip(corner, part.shape, strict=True))] = (
                part
            )
        for first, counts, their_checksums in counted:
            per_image[first : first + len(counts)] += counts
            checksums[first : first + len(counts)] += (
                0 if their_checksums is None else their_checksums
            )
        sums.append((*moments, census.Extreme(*low), census.Extreme(*high)))
    read, used, spread, left_out, low, high = reduce(add, sums)
    _verify(series, checksums)
    rejections.announce(series.name, left_out, int(read[0]), options)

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
        if not scaling:
            ends = (-low.value, low.times), (high.value, high.times)
            doubts.warn_of_values(
                series, ValueStatistics(int(read[0]), *mean_and_std(read), ends, sample)
            )
        if scaling or len(series.sources) > 1:
            doubts.warn_of_shift(series, per_image[:, 2:])
    if read[0] and intake.errors is not None and not spread[0] and not scaling:
        log.warning("The errors of %s have no effect: all are missing or zero", series.name)
    if dropped := int(read[0] - used[0]):
        log.warning("%s: %d values <= 0 are treated as missing under --log", series.name, dropped)
    constant, observed = False, (-low.value, high.value) if read[0] else None
    if observed and not scaling:
        bounds.check(series, options, observed)
    if not used[0] and not scaling:
        if not series.level or (series.domain is not None and series.domain.any()):
            raise _all_missing(series.name)
        log.info("%s has no values, and counts as land", series.name)
        constant, scaling = True, Scaling(options.log, 0.0, 1.0, 1.0)
    if not scaling:
        mean, std = mean_and_std(used)
        constant = -low.value == high.value or std == 0
        if constant:
            mean = float(np.log10(high.value)) if options.log else high.value
        typical = np.exp(spread[1] / spread[0]) if spread[0] else 1.0
        scale = 1.0 if constant else rounded(std)
        scaling = Scaling(options.log, rounded(mean), scale, rounded(typical))
    within = bounds.choose(series, options, observed, 0.0 if scaling.log else scaling.scale)
    beyond = intake.outside
    if beyond is None and used[0] and not has_history(per_image[:, 0]):
        beyond = Constant(False)
        log.warning(
            "%s has too few images to tell land from cloud, so every cell is filled; give --mask "
            "to leave the land out",
            series.name,
        )
    pixels = pixel_counts.add_up(job, layout, intake.counts, beyond)
    job.discard(intake.counts)
    if pixels.seen_outside:
        log.warning(
            "%s has observations in %d cells that had none at the fit; they are kept, and a refit "
            "will fill those cells",
            *(series.name, pixels.seen_outside),
        )
    clustering = per_image[:, 1] / np.maximum(per_image[:, 0], 1)
    as_read = Stored(intake.as_read)
    return Record(
        series.grid,
        series.time,
        layout,
        pixels.domain if series.domain is None else series.domain,
        Census(pixels.counts, per_image[:, 0], clustering, pixels.staged),
        series=series,
        options=options.model_copy(update={"bounds": within}),
        observations=as_read
        if intake.observations is intake.as_read
        else Stored(intake.observations),
        errors=None if intake.errors is None else Stored(intake.errors),
        as_read=as_read,
        errors_as_read=None if intake.errors_as_read is None else Stored(intake.errors_as_read),
        masked=None if intake.closed is None else Stored(intake.closed),
        scaling=scaling,
        constant=constant,
    )


def _all_missing(name: str) -> InputError:
    return InputError(
        f"every value of {name} is missing; check --var, --mask, --log, --keep-where, the "
        "quality level and the selected box and period. If its flag_values list all that it "
        "holds, it is a map of classes, which cannot be filled"
    )


def balance(records: Sequence[Record]) -> list[Record]:
    """Weigh variables as their `scale` settings say, keeping the pooled variance at one."""
    seen = {r.series.variable for r in records if r.census.per_image.any()}
    if unseen := [r.series.variable for r in records if r.series.variable not in seen]:
        raise _all_missing(unseen[0])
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
