"""Passes over tiles: over all of them, or over enough to judge a candidate."""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from xdineof.cubes.fields import Field
from xdineof.cubes.matrix import Matrix, Panel
from xdineof.cubes.record import Record
from xdineof.cubes.regions import extent
from xdineof.cubes.tiles import TIME_CHUNK, Mosaic, Tile, tiles
from xdineof.execution.job import Array, Job
from xdineof.stages import windows
from xdineof.stages.compare import MOST_POINTS, Points, locate

PROBE_CELLS = 3_000_000


def _paint(function: Callable[[Tile], np.ndarray], patches: Array, tile: Tile) -> None:
    area = tile.area
    patch = tile.cut(function(tile), (tile.times, *area.patch)) * np.outer(*area.taper)
    padding = [
        (0, 0),
        *((0, room - size) for room, size in zip(patches.shape[2:], patch.shape[1:], strict=True)),
    ]
    patches[area.number, tile.times] = np.pad(patch, padding)


def mosaic(job: Job, record: Record, function: Callable[[Tile], np.ndarray]) -> Field:
    """Run `function` on every tile. It returns a cube over the tile and its halos."""
    work = tiles(record, job.settings.tile_size or record.layout.tile)
    patches = {tile.area.number: tile.area.patch for tile in work}
    bounds = np.array([(y.start, y.stop, x.start, x.stop) for y, x in patches.values()])
    size = (bounds[:, 1::2] - bounds[:, ::2]).max(axis=0).tolist()
    array = job.array((len(bounds), len(record.days), *size), (1, TIME_CHUNK, *size))
    job.map(partial(_paint, function, array), work, staged=True)
    return Mosaic(array, bounds, record.layout.shape[2])


def _count_points(points: Field, tile: Tile) -> int:
    return int(np.count_nonzero(points.read(tile.core)))


def _probe(
    function: Callable[[Tile], Iterable[np.ndarray]], panel: Panel, share: float, tile: Tile
) -> Points:
    at, points = locate(panel, share, tile.core)
    found = np.array([tile.cut(cube, tile.core)[at] for cube in function(tile)], np.float32)
    return Points(points.images, points.pixels, points.values, points.precision, found)


class Probe:
    """Enough tiles to judge candidates on, whatever the size of the record."""

    def __init__(self, job: Job, record: Record) -> None:
        self.job, self.panel = job, Matrix.alone(record).panels()[0]
        every = [tile for tile in tiles(record, record.layout.tile) if min(extent(tile.core)) > 0]
        wanted = max(
            round(PROBE_CELLS / np.mean([np.prod(extent(tile.core)) for tile in every])), 8
        )
        observed = windows.observed_in(
            record, [tile.core for tile in every], record.census.per_image
        )
        for limit in (8 * wanted, len(every)):
            some = [every[i] for i in windows.spread_over(observed, limit)]
            counts = np.array(job.map(partial(_count_points, record.points), some))
            if counts.any():
                break
        chosen = windows.spread_over(counts, wanted) if counts.any() else np.zeros(1, int)
        self.tiles = [some[i] for i in chosen]
        self.share = min(MOST_POINTS / max(counts[chosen].sum(), 1), 1.0)

    def __call__(self, function: Callable[[Tile], Iterable[np.ndarray]]) -> Points:
        """What the cubes that `function` yields hold at the validation points."""
        return Points.join(
            self.job.map(partial(_probe, function, self.panel, self.share), self.tiles, Points)
        )
