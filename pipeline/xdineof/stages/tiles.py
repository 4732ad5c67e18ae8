"""Passes over all tiles of a record, whose patches are blended into one field."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from xdineof.cubes.fields import Field
from xdineof.cubes.plan import TILE_IMAGES
from xdineof.cubes.reads import with_reads
from xdineof.cubes.record import EVERYTHING, Demand, Sampling
from xdineof.cubes.regions import extent
from xdineof.cubes.tiles import BLEND_PIXELS, TIME_CHUNK, Mosaic, Tile, Tiling, tiles
from xdineof.execution.job import Array, Job
from xdineof.storage.fetching import Declared, Fetch

NARROW_HALOS = 10, 3
"""The halos, in pixels and images, of an analysis that is not delivered."""


class NotedCube(NamedTuple):
    """A tile's values, with a number that the client is to learn unless it is zero."""

    values: np.ndarray
    note: float


OnTile = Callable[[Tile], np.ndarray | NotedCube]


def _patch(function: OnTile, patches: Array, wanted: Demand, whole: Tile) -> float:
    area, times, note = whole.area, whole.times, 0.0
    cells = np.zeros((times.stop - times.start, *patches.shape[2:]), np.float32)
    if wanted.includes(area.patch) and (tile := whole.narrowed(wanted.images)):
        cube = function(tile)
        if isinstance(cube, NotedCube):
            cube, note = cube
        patch = tile.cut(cube, (tile.times, *area.patch)) * np.outer(*area.taper)
        (images, rows, columns), first = patch.shape, tile.times.start - times.start
        cells[first : first + images, :rows, :columns] = patch
    patches[area.number, times] = cells
    return note


def _wanted_reads(declared: Declared, wanted: Demand, whole: Tile) -> Iterator[Fetch]:
    if wanted.includes(whole.area.patch) and (tile := whole.narrowed(wanted.images)):
        yield from declared.reads(tile)


def tiling_of(job: Job, sampling: Sampling, halos: tuple[int, ...] = ()) -> Tiling:
    return Tiling(job.settings.tile_size or sampling.layout.tile, TILE_IMAGES, *halos)


def mosaic(
    job: Job,
    sampling: Sampling,
    function: OnTile,
    fields: Sequence[Field],
    halos: tuple[int, ...] = (),
    wanted: Demand = EVERYTHING,
) -> Mosaic:
    """Run `function` on every tile, and blend the cubes that it returns for the tiles' windows.

    The function reads the `fields`. What is not `wanted` may be left at zero.
    """
    work = tiles(sampling, tiling_of(job, sampling, halos))
    patches = {tile.area.number: tile.area.patch for tile in work}
    bounds = np.array([(y.start, y.stop, x.start, x.stop) for y, x in patches.values()])
    size = (bounds[:, 1::2] - bounds[:, ::2]).max(axis=0).tolist()
    # Fewer and larger chunks, where every tile's images begin at a multiple of their depth.
    depth = TIME_CHUNK * (1 if any(tile.times.start % (2 * TIME_CHUNK) for tile in work) else 2)
    array = job.array((len(bounds), len(sampling.days), *size), (1, depth, *size))
    whole = with_reads(partial(_patch, function, array, wanted), sampling.layout, *fields)
    notes = job.map(replace(whole, reads=partial(_wanted_reads, whole, wanted)), work, staged=True)
    noted = {tile.key: note for tile, note in zip(work, notes, strict=True) if note}
    return Mosaic(array, bounds, sampling.layout.shape[2], noted)


def _read(field: Field, tile: Tile) -> np.ndarray:
    return tile.read(field)


def staged(job: Job, sampling: Sampling, field: Field, halo_images: int = 0) -> Mosaic:
    """Work out a `HaloField` once, so that later passes only have to read it."""
    return mosaic(job, sampling, partial(_read, field), [field], (BLEND_PIXELS, halo_images))


def _note(notes: dict[tuple[int, int], float], tile: Tile) -> np.ndarray:
    return np.full(extent(tile.window), notes.get(tile.key, 0.0), np.float32)


def notes_as_field(job: Job, sampling: Sampling, noted: Mosaic) -> Field:
    """Spread each note of a mosaic with the usual halos over its tile, blended as the tiles are."""
    return mosaic(job, sampling, partial(_note, noted.notes), [])
