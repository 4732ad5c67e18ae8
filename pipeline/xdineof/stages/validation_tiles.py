"""Some tiles of a record, on which an analysis is tried and read at the validation points."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from xdineof.cubes.fields import Field
from xdineof.cubes.matrix import Matrix, Panel
from xdineof.cubes.reads import with_reads
from xdineof.cubes.record import Record
from xdineof.cubes.regions import extent
from xdineof.cubes.tiles import Tile, Tiling, tiles
from xdineof.execution.job import Job
from xdineof.stages import windows
from xdineof.stages.compare import MOST_POINTS, Points, locate
from xdineof.stages.tiles import NARROW_HALOS
from xdineof.storage.fetching import Declared, Fetch

TILE_CELLS, TILE_IMAGES, WIDEST_TILE = 250_000, 32, 160
FEWEST_TILES = 6

Cells = tuple[np.ndarray, ...]
"""The images, rows and columns of some cells of a tile, counted from the corner of its halos."""
AtPoints = Callable[[Tile, Cells], Iterable[np.ndarray]]
"""A function that yields one or more rows of values at such cells."""


class Extent(NamedTuple):
    """How much of a record the tiles cover."""

    fewest_cells: int
    share: float
    """The share of the record's cells, if that is more."""
    most_images: int
    """The `share` never holds more cells than so many images."""
    most_points: int


FOR_CHOICES = Extent(1_500_000, 1 / 8, 8, MOST_POINTS)
"""Tiles enough to tell which of two analyses is the better."""
FOR_ERRORS = Extent(3_000_000, 1 / 2, 32, 200_000)
"""Tiles enough to calibrate the errors of every region."""


def _count_points(points: Field, tile: Tile) -> int:
    return int(np.count_nonzero(points.read(tile.core)))


def _try_on_tile(
    functions: Sequence[AtPoints], panel: Panel, share: float, number: int, tile: Tile
) -> Points:
    at, points = locate(panel, share, tile.core)
    cells = tuple(
        i + core.start - window.start
        for i, core, window in zip(np.nonzero(at), tile.core, tile.window, strict=True)
    )
    return replace(points, fields=np.array(list(functions[number](tile, cells)), np.float32))


def _reads(functions: Sequence[AtPoints], panel: Panel, number: int, tile: Tile) -> Iterator[Fetch]:
    for field in panel.fields:
        yield from field.reads(tile.core)
    if isinstance(function := functions[number], Declared):
        yield from function.reads(tile)


def _read(field: Field, tile: Tile, cells: Cells) -> Iterator[np.ndarray]:
    yield tile.read(field)[cells]


@dataclass(frozen=True, eq=False)
class ValidationTiles:
    """The tiles are spread over the record as its validation points are."""

    job: Job
    panel: Panel
    tiles: list[Tile]
    share: float
    """The share of the points in those tiles that is used."""

    @classmethod
    def of(cls, job: Job, record: Record, size: Extent) -> "ValidationTiles":
        side = int((TILE_CELLS / min(len(record.days), TILE_IMAGES)) ** 0.5)
        tiling = Tiling(min(side, WIDEST_TILE), TILE_IMAGES, *NARROW_HALOS)
        every = [tile for tile in tiles(record, tiling) if min(extent(tile.core)) > 0]
        every.sort(key=lambda tile: tile.area.number)
        images = min(size.share * len(record.days), size.most_images)
        cells = max(size.fewest_cells, images * np.count_nonzero(record.domain))
        tile_cells = np.mean([np.prod(extent(tile.core)) for tile in every])
        wanted = max(round(cells / tile_cells), FEWEST_TILES)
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
        share = min(size.most_points / max(counts[chosen].sum(), 1), 1.0)
        return cls(job, Matrix.alone(record).panels()[0], [some[i] for i in chosen], share)

    def run(self, *functions: AtPoints) -> Points:
        """Return the points, with all rows that the functions yield there as their `fields`.

        Each function has a task of its own for every tile, so they run side by side.
        """
        count = len(functions)
        # The calls on one tile follow each other, so that they can share what a worker has read.
        calls = [[(number, tile)] for tile in self.tiles for number in range(count)]
        trial = with_reads(partial(_try_on_tile, functions, self.panel, self.share), self.panel)
        trial = replace(trial, reads=partial(_reads, functions, self.panel))
        parts = list(self.job.totals(trial, calls, None, Points))
        each = [Points.join(parts[number::count]) for number in range(count)]
        return replace(each[0], fields=np.vstack([points.fields for points in each]))

    def read(self, field: Field) -> Points:
        """Return the points with one field's values there."""
        return self.run(with_reads(partial(_read, field), self.panel, field))
