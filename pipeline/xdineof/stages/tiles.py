"""Passes over tiles: over all of them, or over enough to judge a candidate."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xdineof.cubes.fields import Field
from xdineof.cubes.matrix import Matrix, Panel
from xdineof.cubes.plan import TILE_IMAGES
from xdineof.cubes.reads import with_reads
from xdineof.cubes.record import EVERYTHING, Demand, Record
from xdineof.cubes.regions import extent
from xdineof.cubes.tiles import BLEND_PIXELS, TIME_CHUNK, Mosaic, Tile, Tiling, tiles
from xdineof.execution.job import Array, Job
from xdineof.stages import windows
from xdineof.stages.compare import MOST_POINTS, Points, locate
from xdineof.storage.fetching import Declared, Fetch

PROBE_TILE_CELLS, PROBE_TILE_IMAGES, WIDEST_PROBE_TILE = 250_000, 32, 160
NARROW_HALOS = 10, 3
"""In pixels and images, for what is not delivered."""
FEWEST_PROBE_TILES = 6
PROBE_CELLS, PROBE_SHARE, PROBE_IMAGES = 1_500_000, 1 / 8, 8
SURVEY_CELLS, SURVEY_SHARE, SURVEY_IMAGES = 3_000_000, 1 / 2, 32
"""Each looks at this many cells at least, and else at this share up to this many images' worth."""
SURVEY_POINTS = 200_000

Index = tuple[np.ndarray, ...]
AtPoints = Callable[[Tile, Index], Iterable[np.ndarray]]
"""Yields values at some cells of a tile, which are counted from the corner of its halos."""


def _patch(
    function: Callable[[Tile], np.ndarray], patches: Array, wanted: Demand, whole: Tile
) -> None:
    area, times = whole.area, whole.times
    cells = np.zeros((times.stop - times.start, *patches.shape[2:]), np.float32)
    if wanted.includes(area.patch) and (tile := whole.narrowed(wanted.images)):
        patch = tile.cut(function(tile), (tile.times, *area.patch)) * np.outer(*area.taper)
        (images, rows, columns), first = patch.shape, tile.times.start - times.start
        cells[first : first + images, :rows, :columns] = patch
    patches[area.number, times] = cells


def _wanted_reads(declared: Declared, wanted: Demand, whole: Tile) -> Iterator[Fetch]:
    if wanted.includes(whole.area.patch) and (tile := whole.narrowed(wanted.images)):
        yield from declared.reads(tile)


def tiling_of(job: Job, record: Record, halos: tuple[int, ...] = ()) -> Tiling:
    return Tiling(job.settings.tile_size or record.layout.tile, TILE_IMAGES, *halos)


def mosaic(
    job: Job,
    record: Record,
    function: Callable[[Tile], np.ndarray],
    fields: Sequence[Field],
    halos: tuple[int, ...] = (),
    wanted: Demand = EVERYTHING,
) -> Mosaic:
    """Run `function` on every tile. It reads `fields`, and returns a cube over the tile and its
    halos.

    What is not `wanted` may be left at zero.
    """
    work = tiles(record, tiling_of(job, record, halos))
    patches = {tile.area.number: tile.area.patch for tile in work}
    bounds = np.array([(y.start, y.stop, x.start, x.stop) for y, x in patches.values()])
    size = (bounds[:, 1::2] - bounds[:, ::2]).max(axis=0).tolist()
    # Fewer and larger chunks, where every tile's images begin at a multiple of their depth.
    depth = TIME_CHUNK * (1 if any(tile.times.start % (2 * TIME_CHUNK) for tile in work) else 2)
    array = job.array((len(bounds), len(record.days), *size), (1, depth, *size))
    whole = with_reads(partial(_patch, function, array, wanted), record.layout, *fields)
    job.map(replace(whole, reads=partial(_wanted_reads, whole, wanted)), work, staged=True)
    return Mosaic(array, bounds, record.layout.shape[2])


def _read(field: Field, tile: Tile) -> np.ndarray:
    return tile.read(field)


def staged(job: Job, record: Record, field: Field, halo_images: int = 0) -> Mosaic:
    """A field whose values depend on their neighbours, worked out once. It has its own halo."""
    return mosaic(job, record, partial(_read, field), [field], (BLEND_PIXELS, halo_images))


def _count_points(points: Field, tile: Tile) -> int:
    return int(np.count_nonzero(points.read(tile.core)))


def _probe(
    functions: Sequence[AtPoints], panel: Panel, share: float, number: int, tile: Tile
) -> Points:
    at, points = locate(panel, share, tile.core)
    index = tuple(
        i + core.start - window.start
        for i, core, window in zip(np.nonzero(at), tile.core, tile.window, strict=True)
    )
    return replace(points, fields=np.array(list(functions[number](tile, index)), np.float32))


def _probe_reads(
    functions: Sequence[AtPoints], panel: Panel, number: int, tile: Tile
) -> Iterator[Fetch]:
    for field in panel.fields:
        yield from field.reads(tile.core)
    if isinstance(function := functions[number], Declared):
        yield from function.reads(tile)


def _cells(record: Record, share: float, images: int) -> float:
    return min(share * len(record.days), images) * np.count_nonzero(record.domain)


@dataclass(frozen=True, eq=False)
class Probe:
    """Some tiles of a record, spread as its validation points are."""

    job: Job
    panel: Panel
    tiles: list[Tile]
    share: float
    """Of the points in those tiles."""

    @classmethod
    def of(cls, job: Job, record: Record) -> "Probe":
        """Enough to judge candidates on."""
        cells = max(PROBE_CELLS, _cells(record, PROBE_SHARE, PROBE_IMAGES))
        return cls._of(job, record, cells, MOST_POINTS)

    @classmethod
    def survey(cls, job: Job, record: Record) -> "Probe":
        """Enough to calibrate the errors of every region on."""
        cells = max(SURVEY_CELLS, _cells(record, SURVEY_SHARE, SURVEY_IMAGES))
        return cls._of(job, record, cells, SURVEY_POINTS)

    @classmethod
    def _of(cls, job: Job, record: Record, cells: float, points: int) -> "Probe":
        side = int((PROBE_TILE_CELLS / min(len(record.days), PROBE_TILE_IMAGES)) ** 0.5)
        tiling = Tiling(min(side, WIDEST_PROBE_TILE), PROBE_TILE_IMAGES, *NARROW_HALOS)
        every = [tile for tile in tiles(record, tiling) if min(extent(tile.core)) > 0]
        every.sort(key=lambda tile: tile.area.number)
        wanted = max(
            round(cells / np.mean([np.prod(extent(tile.core)) for tile in every])),
            FEWEST_PROBE_TILES,
        )
        observed = windows.observed_in(
            record, [tile.core for tile in every], record.census.per_image
        )
        for limit in (4 * wanted, len(every)):
            some = [every[i] for i in windows.spread_over(observed, limit)]
            count = with_reads(partial(_count_points, record.points), record.layout, record.points)
            counts = np.array(job.map(count, some))
            if counts.any():
                break
        chosen = windows.spread_over(counts, wanted) if counts.any() else np.zeros(1, int)
        share = min(points / max(counts[chosen].sum(), 1), 1.0)
        return cls(job, Matrix.alone(record).panels()[0], [some[i] for i in chosen], share)

    def __call__(self, function: AtPoints) -> Points:
        """What `function` yields at the validation points."""
        return self.side_by_side([function])

    def side_by_side(self, functions: Sequence[AtPoints]) -> Points:
        """What all `functions` yield, in their order. Each has its own task for every tile."""
        count = len(functions)
        # The calls on one tile follow each other, so that they can share what a worker has read.
        calls = [[(number, tile)] for tile in self.tiles for number in range(count)]
        probe = with_reads(partial(_probe, functions, self.panel, self.share), self.panel)
        probe = replace(probe, reads=partial(_probe_reads, functions, self.panel))
        parts = list(self.job.totals(probe, calls, None, Points))
        each = [Points.join(parts[number::count]) for number in range(count)]
        return replace(each[0], fields=np.vstack([points.fields for points in each]))
