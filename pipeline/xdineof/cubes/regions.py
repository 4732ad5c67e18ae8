"""Cutting a (time, row, column) cube into regions."""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise, product
from math import prod

import numpy as np

Region = tuple[slice, slice, slice]
Shape = tuple[int, int, int]


def spans(stop: int, step: int, start: int = 0) -> list[slice]:
    return [slice(first, min(first + step, stop)) for first in range(start, stop, step)]


def regions(shape: Sequence[int], size: Sequence[int], first_image: int = 0) -> list[Region]:
    """Regions of `size` that cover `shape`, image by image."""
    times = spans(shape[0], size[0], first_image)
    return list(product(times, spans(shape[1], size[1]), spans(shape[2], size[2])))


def count_regions(shape: Sequence[int], size: Sequence[int]) -> int:
    return prod(-(-length // step) for length, step in zip(shape, size, strict=True))


def areas(shape: Sequence[int], size: Sequence[int]) -> list[tuple[slice, slice]]:
    """The rows and columns of those regions, once each."""
    return list(product(spans(shape[1], size[1]), spans(shape[2], size[2])))


def slabs(shape: Sequence[int], size: Sequence[int]) -> list[list[tuple[Region]]]:
    """Return the `regions` as arguments for tasks, in one group for each span of images."""
    places = areas(shape, size)
    return [[((times, *area),) for area in places] for times in spans(shape[0], size[0])]


def whole(shape: Sequence[int]) -> Region:
    return slice(0, shape[0]), slice(0, shape[1]), slice(0, shape[2])


def extent(region: Sequence[slice]) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in region)


def shifted(part: Region, region: Region) -> Region:
    """Where `part` lies, if it is counted from the corner of `region`."""
    t, y, x = (
        slice(a.start + b.start, a.stop + b.start) for a, b in zip(part, region, strict=True)
    )
    return t, y, x


def round_up(value: int, multiple: int) -> int:
    return -(-value // multiple) * multiple


def even_split(length: int, most: int) -> int:
    """The even size of the fewest equal pieces of at most `most` that cover `length`."""
    pieces = -(-length // most)
    return length if pieces == 1 else round_up(-(-length // pieces), 2)


def runs(indices: np.ndarray) -> Iterator[tuple[slice, slice]]:
    """Stretches of consecutive values in `indices`: where each lies, and the values it holds."""
    breaks = [0, *(np.flatnonzero(np.diff(indices) != 1) + 1).tolist(), len(indices)]
    for first, last in pairwise(breaks):
        if last > first:
            yield slice(first, last), slice(int(indices[first]), int(indices[last - 1]) + 1)


def read_at(read: Callable[[Region], np.ndarray], *indices: np.ndarray) -> np.ndarray:
    """Read any images, rows and columns, in any order, through a reader of regions."""
    wanted = [np.unique(axis) for axis in indices]
    pieces = list(product(*(runs(axis) for axis in wanted)))
    (_, times), (_, rows), (_, columns) = pieces[0]
    values = read((times, rows, columns))
    if len(pieces) > 1:
        first, values = values, np.empty([len(axis) for axis in wanted], values.dtype)
        for number, ((t, times), (y, rows), (x, columns)) in enumerate(pieces):
            values[t, y, x] = read((times, rows, columns)) if number else first
    for axis, (asked, distinct) in enumerate(zip(indices, wanted, strict=True)):
        if not np.array_equal(asked, distinct):
            values = values.take(np.searchsorted(distinct, asked), axis)
    return values


def within_grid(region: Region, columns: int) -> list[Region]:
    """The parts of the grid that a region covers, whose columns may wrap round either end."""
    if region[2].start >= 0 and region[2].stop <= columns:
        return [region]
    wrapped = np.unique(indices_of(region[2]) % columns)
    return [(region[0], region[1], part) for _, part in runs(wrapped)]


def indices_of(part: slice) -> np.ndarray:
    return np.arange(part.start, part.stop)


def span_of(indices: np.ndarray, margin: int = 0) -> slice:
    """Return the slice from the least of the `indices` to the greatest, with a margin on each
    side."""
    if not len(indices):
        return slice(0, 0)
    return slice(max(int(indices.min()) - margin, 0), int(indices.max()) + 1 + margin)
