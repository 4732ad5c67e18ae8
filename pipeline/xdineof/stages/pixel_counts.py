"""The number of observations in each pixel, added up on the workers."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from xdineof.conventions import flag_values
from xdineof.cubes.fields import Field, Static
from xdineof.cubes.plan import Layout
from xdineof.cubes.reads import with_reads
from xdineof.cubes.record import Record
from xdineof.cubes.regions import Region, Shape, extent, regions, round_up
from xdineof.execution.job import Array, Job

BAND_COLUMNS = 2048
"""A map has little work in each cell, so its tasks take several chunks."""


@dataclass(frozen=True, eq=False)
class PixelCounts:
    counts: np.ndarray
    domain: np.ndarray
    staged: Array
    """(1, row, column): the counts, and -1 outside the domain."""
    seen_outside: int
    """How many cells outside the domain have observations."""


def band(layout: Layout) -> Shape:
    """What one task takes of a map: whole chunks."""
    return 1, layout.chunks[1], round_up(BAND_COLUMNS, layout.chunks[2])


def bands(layout: Layout) -> list[Region]:
    return regions((1, *layout.shape[1:]), band(layout))


def _add(parts: Array, outside: Field | None, target: Array, region: Region) -> tuple:
    total = np.zeros(extent(region), target.dtype)
    for part in range(parts.shape[0]):
        total += parts[part : part + 1, region[1], region[2]].astype(total.dtype)
    beyond = outside.read(region) if outside else total == 0
    seen_outside = int(np.count_nonzero(total[beyond]))
    total[beyond] = -1
    target[region] = total
    return total[0], seen_outside


def add_up(job: Job, layout: Layout, parts: Array, outside: Field | None) -> PixelCounts:
    """The sum of (part, row, column) counts. Without `outside`, the domain is where it is not 0.

    The client receives each pixel once, in the smallest type that holds its count.
    """
    dtype = np.min_scalar_type(-layout.shape[0] - 1)
    staged = job.array((1, *layout.shape[1:]), layout.map_chunks, dtype)
    counts = np.empty(layout.shape[1:], np.promote_types(dtype, np.int16))
    places, seen_outside = bands(layout), 0
    add = with_reads(partial(_add, parts, outside, staged), layout, Static(parts), outside)
    totals = job.totals(add, [[(place,)] for place in places], staged=True)
    for (_, rows, columns), (of_band, seen) in zip(places, totals, strict=True):
        counts[rows, columns] = of_band
        seen_outside += seen
    domain = counts >= 0
    return PixelCounts(np.maximum(counts, 0, out=counts), domain, staged, seen_outside)


def _flag_pixels(counts: Array, fewest: int, target: Array, region: Region) -> None:
    observations = counts[region]
    flags = np.full(observations.shape, flag_values.FILLED, np.int8)
    flags[observations < fewest] = flag_values.SPARSE_PIXEL
    flags[observations < 0] = flag_values.LAND
    target[region] = flags


def gap_flags(job: Job, record: Record) -> Array:
    """Return the (1, row, column) map of land, and of the pixels too empty for the EOF fit."""
    layout, fewest = record.layout, record.fewest_observations(job.settings.min_coverage)
    flags = job.array((1, *layout.shape[1:]), layout.map_chunks, np.int8)
    flag = partial(_flag_pixels, record.census.staged, fewest, flags)
    job.map(with_reads(flag, layout, Static(record.census.staged)), bands(layout), staged=True)
    return flags
