"""The pixels that a mask adds and no image sees."""

from functools import partial

import numpy as np

from xdineof.cubes.fields import Field, Reindexed, Static
from xdineof.cubes.halos import Halo
from xdineof.cubes.plan import HALO_PIXELS
from xdineof.cubes.reads import with_reads
from xdineof.cubes.record import Record
from xdineof.cubes.regions import areas, extent
from xdineof.cubes.tiles import Tile
from xdineof.execution.job import Array, Job
from xdineof.stages import means, tiles, windows
from xdineof.stages.periods import Place
from xdineof_tasks.local import neighbours

SIDE, REACH, IMAGES = 128, 48, 40
"""Pixels that are further than `REACH` from data take the error of those at that distance."""
LENGTHS, WIDER_PIXELS = (12.0, 6.0, 3.0, 1.5), 0.05
"""Each mean takes the next wider one for so many pixels."""


def _variances(
    values: Field,
    images: int,
    counts: Field,
    halo: Halo,
    noise: float,
    kriged: bool,
    target: Array,
    place: Place,
) -> None:
    from scipy.ndimage import distance_transform_edt

    from xdineof_tasks import unseen

    sums = np.zeros((2, *extent(place)), np.float32)
    region = slice(0, images), *place
    window = halo.around(region)
    core = tuple(
        slice(a.start - b.start, a.stop - b.start) for a, b in zip(place, window[1:], strict=True)
    )
    seen = halo.read(counts, (slice(0, 1), *window[1:]))[0]
    sums[1] = 1e-12 * (seen[core] != 0)
    if (seen[core] == 0).any() and (seen > 0).any():
        distance = distance_transform_edt(seen <= 0) * (seen == 0)
        found = unseen.variance(halo.read(values, window), distance, noise, kriged)
        sums[1] += ((distance / REACH) ** 4 * (distance <= REACH))[core]
        sums[0] = sums[1] * found[core]
    target[:, *place] = sums


def _own_or_near(sums: np.ndarray, near: np.ndarray) -> np.ndarray:
    return np.divide(sums[0], sums[1], out=near, where=sums[1] > 0)


def errors(job: Job, record: Record, noise: float, kriged: bool) -> Array | None:
    """(1, row, column): their error variance. None if every pixel of the domain is seen."""
    if np.count_nonzero(record.census.per_pixel) == np.count_nonzero(record.domain):
        return None
    chosen, shape = windows.spread_over(record.census.per_image, IMAGES), record.layout.shape
    sums = job.array((2, *shape[1:]), (2, SIDE, SIDE))
    values = Reindexed(record.anomaly, chosen)
    counts, halo = Static(record.census.staged), Halo.on(record.series.grid, REACH)
    measure = partial(_variances, values, len(chosen), counts, halo, noise, kriged, sums)
    job.map(with_reads(measure, record.layout, counts), areas(shape, (1, SIDE, SIDE)), staged=True)
    found = means.Smoothing(1.0, record.series.grid.periodic, finish=_own_or_near).apply(job, sums)
    job.discard(sums)
    return found


def _correction(estimate: Field, sea: Field, errors: Array, tile: Tile) -> np.ndarray:
    unseen = tile.read(Static(errors), slice(0, 1)) > 0
    if not unseen.any():
        return np.zeros(extent(tile.window), np.float32)
    values = tile.read(estimate)
    seen = (tile.read(sea, slice(0, 1)) & ~unseen).astype(np.float32)
    found = values
    for length in LENGTHS:
        sums, counts = (neighbours.sums(own, length) for own in (values * seen, seen))
        found = (sums + WIDER_PIXELS * found) / (counts + WIDER_PIXELS)
    return (found - values) * unseen


def interpolation(job: Job, record: Record, estimate: Field, errors: Array) -> Field:
    """What turns an `estimate` at those pixels into a mean of the pixels around them."""
    correction = partial(_correction, estimate, record.sea, errors)
    return tiles.mosaic(job, record, correction, [Static(errors)], (HALO_PIXELS, 0), record.wanted)
