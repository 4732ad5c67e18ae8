"""Saying what the calls of a pass will read, so that remote chunks are fetched ahead of them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from xdineof.cubes.plan import TILE_IMAGES
from xdineof.cubes.regions import Region, Shape, spans, within_grid
from xdineof.storage.fetching import Declared, Fetch, reads_of

GOLDEN_RATIO = 0.618034


class Blocked(Protocol):
    """Anything that is cut into blocks, such as a layout or a panel."""

    @property
    def shape(self) -> Shape: ...

    @property
    def block(self) -> Shape: ...


class Blocks(NamedTuple):
    """For a cube that has neither."""

    shape: Shape
    block: Shape


class Layers(NamedTuple):
    """A source for a field of modes, of which a call reads so many whatever its images are."""

    field: Any
    layers: int

    def reads(self, region: Region) -> Iterable[Fetch]:
        return reads_of(self.field, (slice(0, self.layers), *region[1:]))


def with_reads(function: Callable[..., Any], cube: Blocked, *sources: Any) -> Declared:
    """Declare that each call of `function` reads these fields or arrays in one region of the
    `cube`.

    The call's arguments tell the region: a tile stands for its window, and rows and columns alone
    for all images there. A source that is None is passed over.
    """
    reads = _Reads(cube.shape, cube.block[0], sources)
    return Declared(function, reads.requests, reads.position)


def position_of(region: Region, shape: Shape) -> float:
    """Where a region lies on a line from 0 to 1, which workers divide among themselves.

    The areas of the grid follow one another in rows, each with a stretch as long as its share of
    the grid. Within that stretch, the periods of a long record are spread evenly.
    """
    (times, rows, columns), (_, height, width) = region, shape
    before = rows.start * width + (rows.stop - rows.start) * max(columns.start, 0)
    cells = (rows.stop - rows.start) * (columns.stop - columns.start)
    period = (times.start + times.stop) // 2 // TILE_IMAGES
    return min((before + cells * ((0.5 + period * GOLDEN_RATIO) % 1)) / (height * width), 0.999)


@dataclass(frozen=True, eq=False)
class _Reads:
    shape: Shape
    depth: int
    """The images in a block. A call reads all of its sources for one period before it turns to the
    next."""
    sources: Sequence[Any]

    def requests(self, *arguments: Any) -> Iterator[Fetch]:
        times, rows, columns = self._region(arguments)
        for period in spans(times.stop, max(self.depth, 2 * TILE_IMAGES), times.start):
            for part in within_grid((period, rows, columns), self.shape[2]):
                for source in self.sources:
                    yield from reads_of(source, part)

    def position(self, *arguments: Any) -> float:
        return position_of(self._region(arguments), self.shape)

    def _region(self, arguments: Sequence[Any]) -> Region:
        parts = list(_slices_in(tuple(arguments)))
        return parts[0] if len(parts) == 3 else slice(0, self.shape[0]), parts[-2], parts[-1]


def _slices_in(argument: Any) -> Iterator[slice]:
    """Yield the slices in a call's arguments, however deep in tuples, and those of tiles'
    windows."""
    argument = getattr(argument, "window", argument)
    if isinstance(argument, slice):
        yield argument
    elif isinstance(argument, tuple):
        for member in argument:
            yield from _slices_in(member)
