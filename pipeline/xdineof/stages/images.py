"""Reduce blocks to per-image k x k statistics, on which every reduced-space estimator runs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from xdineof.cubes.fields import Field, Static, reads_at
from xdineof.cubes.matrix import Panel
from xdineof.cubes.reads import position_of, with_reads
from xdineof.cubes.regions import Region, areas, slabs, spans
from xdineof.execution.job import Array, Job
from xdineof.stages import periods
from xdineof.stages.periods import Place
from xdineof.storage.fetching import Declared, Fetch
from xdineof_tasks import normal
from xdineof_tasks.reduced.estimators import Statistics


@dataclass(frozen=True, eq=False)
class Observed:
    """A panel, with its patterns and the error variance of each observation about them."""

    panel: Panel
    patterns: Array
    variance: Field


def _reduce(
    parts: Sequence[Observed], modes: int, inflation: np.ndarray, index: int, region: Region
) -> tuple[np.ndarray, np.ndarray]:
    part = parts[index]
    values = part.panel.values.read(region)
    values = values.reshape(len(values), -1)
    seen = ~np.isnan(values)
    variance = part.variance.read(region)
    if not variance.strides[0]:
        variance = variance[:1]
    weights = seen * (1 / variance.reshape(len(variance), -1))
    design = part.patterns[:modes, region[1], region[2]].reshape(modes, -1)
    information, scores = normal.normal_equations(design, normal.zeroed(values, seen), weights)
    share = (part.panel.stands_for / inflation[region[0], None]).astype(np.float32)
    return information * share, scores * share


def _reads(parts: Sequence[Observed], index: int, region: Region) -> Iterator[Fetch]:
    part = parts[index]
    for field in (part.panel.values, part.variance, Static(part.patterns)):
        yield from field.reads(region)


def _position(parts: Sequence[Observed], index: int, region: Region) -> float:
    return position_of(region, parts[index].panel.shape)


def _marginalise(truncated: np.ndarray, total: tuple) -> tuple[np.ndarray, np.ndarray]:
    return normal.marginalise(total[0], total[1], truncated)


def statistics(
    job: Job,
    parts: Sequence[Observed],
    modes: int,
    inflation: np.ndarray,
    truncated: np.ndarray | None = None,
) -> Statistics:
    """Packed H.T R^-1 H and H.T R^-1 d for the first `modes` patterns, for every image.

    R is the observations' variance times the image's `inflation`, plus the covariance of the
    next patterns, whose amplitudes have the variances `truncated`.
    """
    truncated = np.zeros(0) if truncated is None else truncated
    images = parts[0].panel.shape[0]
    periods = spans(images, min(part.panel.block[0] for part in parts))
    places = [
        (index, area)
        for index, part in enumerate(parts)
        for area in areas(part.panel.shape, part.panel.block)
    ]
    groups = [[(index, (slab, *area)) for index, area in places] for slab in periods]
    function = Declared(
        partial(_reduce, parts, modes + len(truncated), inflation),
        partial(_reads, parts),
        partial(_position, parts),
    )
    information = np.empty((images, modes * (modes + 1) // 2), np.float32)
    scores = np.empty((images, modes), np.float32)
    results = job.totals(function, groups, partial(_marginalise, truncated))
    for slab, result in zip(periods, results, strict=True):
        information[slab], scores[slab] = result
    return Statistics(information, scores)


def _count_points(panel: Panel, region: Region) -> tuple[np.ndarray]:
    return (np.array([np.count_nonzero(image) for image in panel.points.read(region)]),)


def point_counts(job: Job, panel: Panel) -> np.ndarray:
    """The number of validation points in each image."""
    counts = job.totals(
        with_reads(partial(_count_points, panel), panel, panel.points),
        slabs(panel.shape, panel.block),
    )
    return np.concatenate([each[0] for each in counts])


def _reduce_points(
    panel: Panel, patterns: Array, chosen: np.ndarray, place: Place
) -> tuple[np.ndarray, np.ndarray]:
    modes = patterns.shape[0]
    moments, counts = np.zeros((len(chosen), modes + 1, modes + 1)), np.zeros(len(chosen))
    design = patterns[:, *place].reshape(modes, -1).T.copy()
    for times in spans(panel.shape[0], panel.block[0]):
        in_period = np.flatnonzero((chosen >= times.start) & (chosen < times.stop))
        if not len(in_period):
            continue
        first = int(chosen[in_period[0]])
        region = slice(first, int(chosen[in_period[-1]]) + 1), place[0], place[1]
        values, points = panel.values.read(region), panel.points.read(region)
        for row, t in zip(in_period, chosen[in_period] - first, strict=True):
            at = np.flatnonzero(points[t] & ~np.isnan(values[t]))
            both = np.column_stack([design[at], values[t].ravel()[at]]).astype(float)
            moments[row], counts[row] = both.T @ both, len(at)
    return normal.pack(moments), counts


def _point_reads(
    panel: Panel, patterns: Array, chosen: np.ndarray, place: Place
) -> Iterator[Fetch]:
    for field in (Static(patterns), panel.values, panel.points):
        yield from reads_at(field, chosen, (slice(0, 0), *place))


class PointMoments(NamedTuple):
    moments: np.ndarray
    """[H d].T @ [H d] for each image, with H the patterns and d the values at its points."""
    counts: np.ndarray


def point_moments(job: Job, panel: Panel, patterns: Array, chosen: np.ndarray) -> PointMoments:
    """Sum up the validation points of the `chosen` images.

    The squared misses of any amplitudes follow from these, without another pass.
    """
    places = areas(panel.shape, panel.block)
    parts = periods.divide(panel.shape[0], panel.block[0], len(places), len(patterns))
    by_period = np.split(chosen, np.searchsorted(chosen, [part.start for part in parts[1:]]))
    groups = [[(some, place) for place in places] for some in by_period if len(some)]
    reduce = with_reads(partial(_reduce_points, panel, patterns), panel)
    sums = job.totals(replace(reduce, reads=partial(_point_reads, panel, patterns)), groups)
    moments, counts = map(np.concatenate, zip(*sums, strict=True))
    return PointMoments(normal.unpack(moments), counts)
