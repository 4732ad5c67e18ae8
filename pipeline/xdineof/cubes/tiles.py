"""Tiles with halos, and the seamless mosaic of their patches."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise, product
from weakref import WeakKeyDictionary

import numpy as np

from xdineof.cubes.fields import Field
from xdineof.cubes.geometry import Geometry
from xdineof.cubes.plan import HALO_IMAGES, HALO_PIXELS, TILE_IMAGES
from xdineof.cubes.record import Sampling
from xdineof.cubes.regions import Region, extent, indices_of, round_up, spans
from xdineof.execution.job import Array
from xdineof.reading import Grid
from xdineof.storage.fetching import Fetch, reads_of
from xdineof_tasks.local.covariance import Axes

BLEND_PIXELS = 6
"""How far to either side of their common edge two tiles are blended."""
MOST_SHRINKING = np.log(1.3)
"""A tile takes all its rows to be as wide as its middle one, so they must not differ much."""
FEWEST_ROWS = 12
TIME_CHUNK = 8


@dataclass(frozen=True)
class Tiling:
    """The largest core of a tile, and its halos."""

    side: int
    images: int = TILE_IMAGES
    halo_pixels: int = HALO_PIXELS
    halo_images: int = HALO_IMAGES


@dataclass(frozen=True, eq=False)
class Area:
    """A tile's place on the grid. Columns past either end of a global grid wrap round."""

    number: int
    core: tuple[slice, slice]
    patch: tuple[slice, slice]
    """The core and its blending margin."""
    taper: tuple[np.ndarray, np.ndarray]
    window: tuple[slice, slice]
    """The core and its halo."""
    positions: tuple[np.ndarray, np.ndarray]
    columns: int


@dataclass(frozen=True, eq=False)
class Tile:
    area: Area
    times: slice
    window_times: slice
    days: np.ndarray

    @property
    def key(self) -> tuple[int, int]:
        """The number of its area and its first image, which tell it from the other tiles."""
        return self.area.number, self.times.start

    @property
    def axes(self) -> Axes:
        return Axes(self.days, *self.area.positions)

    @property
    def core(self) -> Region:
        return self.times, *self.area.core

    @property
    def window(self) -> Region:
        return self.window_times, *self.area.window

    def narrowed(self, wanted: slice) -> "Tile | None":
        """Return the tile with only these images in its core, or None if it has none of them."""
        times, first = _clip(wanted, 0, self.times), self.window_times.start
        window = _clip(times, HALO_IMAGES, self.window_times)
        days = self.days[window.start - first : window.stop - first]
        return Tile(self.area, times, window, days) if times.start < times.stop else None

    def read(self, field: Field, layers: slice | None = None) -> np.ndarray:
        """A field over the tile and its halos; or these `layers` of it in place of the images."""
        region = layers or self.window_times, *self.area.window
        return field.read_wrapped(region, self.area.columns)

    def cut(self, cube: np.ndarray, region: Region) -> np.ndarray:
        """The part of such a cube that lies in `region`."""
        return cube[
            tuple(
                slice(a.start - b.start, a.stop - b.start)
                for a, b in zip(region, self.window, strict=True)
            )
        ]


def _edges(cost: np.ndarray, fewest: int = 1) -> list[int]:
    """Cut an axis into the fewest pieces of equal cost that each cost at most one."""
    total = np.concatenate([[0], np.cumsum(cost)])
    pieces = max(int(np.ceil(total[-1] - 1e-6)), fewest)
    return np.unique(np.searchsorted(total, np.linspace(0, total[-1], pieces + 1) - 1e-9)).tolist()


def _clip(part: slice, margin: int, within: slice) -> slice:
    return slice(max(part.start - margin, within.start), min(part.stop + margin, within.stop))


def taper_of(core: slice, patch: slice, margin: int, bounds: slice) -> np.ndarray:
    """Weights that add up to one with those of the neighbouring tiles."""
    centres, weights = indices_of(patch) + 0.5, np.ones(patch.stop - patch.start)
    for inward, shared in (
        (centres - core.start, core.start > bounds.start),
        (core.stop - centres, core.stop < bounds.stop),
    ):
        if shared and margin:
            weights *= 0.5 + 0.5 * np.sin(np.pi / 2 * np.clip(inward / margin, -1, 1))
    return weights.astype(np.float32)


_AREAS: WeakKeyDictionary[Grid, dict[Tiling, tuple[np.ndarray, list[Area]]]] = WeakKeyDictionary()
"""A fill passes over the same tiles several times, and a large grid has thousands."""


def tile_areas(sampling: Sampling, tiling: Tiling) -> list[Area]:
    """The tiles that hold any sea, trimmed to it."""
    grid, known = sampling.grid, _AREAS.setdefault(sampling.grid, {})
    domain, areas = known.get(tiling, (None, []))
    if domain is not sampling.domain:
        areas = _find_areas(grid, sampling.domain, tiling)
        known[tiling] = sampling.domain, areas
    return areas


def _wrapped(rows: np.ndarray, columns: slice) -> np.ndarray:
    if columns.start >= 0 and columns.stop <= rows.shape[1]:
        return rows[:, columns]
    return rows.take(indices_of(columns), axis=1, mode="wrap")


def _find_areas(grid: Grid, domain: np.ndarray, tiling: Tiling) -> list[Area]:
    geometry = Geometry(grid)
    (height, width), side = grid.shape, tiling.side
    bending = abs(np.gradient(geometry.shrinking)) / MOST_SHRINKING if height > 1 else np.zeros(1)
    wraps = grid.periodic and width > 2 * BLEND_PIXELS
    edges = (
        _edges(np.maximum(bending.clip(max=1 / FEWEST_ROWS), 1 / side)),
        _edges(np.full(width, 1 / side), 1 + wraps),
    )
    margins = [
        min(BLEND_PIXELS, tiling.halo_pixels, int(np.diff(each).min()) // 2) for each in edges
    ]
    bounds = slice(0, height), slice(-width, 2 * width) if wraps else slice(0, width)
    areas: list[Area] = []
    # Tiles share their tapers, which then go to a worker once for many of them.
    known: dict[str, np.ndarray] = {}

    def taper(axis: int, core: slice, patch: slice) -> np.ndarray:
        if (key := f"{axis} {core} {patch}") not in known:
            known[key] = taper_of(core, patch, margins[axis], bounds[axis])
        return known[key]

    for cores in product(*([slice(*pair) for pair in pairwise(each)] for each in edges)):
        y, x = (
            indices_of(_clip(core, tiling.halo_pixels, limit))
            for core, limit in zip(cores, bounds, strict=True)
        )
        sea = _wrapped(domain[y[0] : y[-1] + 1], slice(x[0], x[-1] + 1))
        if not sea.any():
            continue
        y, x = y[sea.any(axis=1)], x[sea.any(axis=0)]
        window = slice(int(y[0]), int(y[-1]) + 1), slice(int(x[0]), int(x[-1]) + 1)
        rows, columns = (_clip(*each) for each in zip(cores, margins, window, strict=True))
        if not _wrapped(domain[rows], columns).any():
            continue
        tapers = taper(0, cores[0], rows), taper(1, cores[1], columns)
        middle = (cores[0].start + cores[0].stop) // 2
        positions = geometry.positions(indices_of(window[0]), indices_of(window[1]), middle)
        core = _clip(cores[0], 0, window[0]), _clip(cores[1], 0, window[1])
        areas.append(Area(len(areas), core, (rows, columns), tapers, window, positions, width))
    return areas


def tiles(sampling: Sampling, tiling: Tiling) -> list[Tile]:
    images, halo = len(sampling.days), tiling.halo_images
    pieces = 1 if images <= tiling.images + 3 * halo + 1 else -(-images // tiling.images)
    slabs = spans(images, round_up(-(-images // pieces), TIME_CHUNK))
    padded = [(slab, _clip(slab, halo, slice(0, images))) for slab in slabs]
    periods = [(slab, window, sampling.days[window]) for slab, window in padded]
    places = tile_areas(sampling, tiling)
    return [Tile(area, *period) for period in periods for area in places]


@dataclass(frozen=True, eq=False)
class Mosaic(Field):
    """The sum of overlapping, tapered patches. Each has chunks of its own."""

    patches: Array
    """The tapered patches, as (area, time, row, column)."""
    bounds: np.ndarray
    """For each area its first row, end row, first column and end column."""
    columns: int
    notes: dict[tuple[int, int], float]
    """What tiles reported beside their values, by their `key`. Most report nothing."""

    def read(self, region: Region) -> np.ndarray:
        result = np.zeros(extent(region), np.float32)
        for in_patches, in_region in self._overlaps(region):
            result[in_region] += self.patches[in_patches]
        return result

    def reads(self, region: Region) -> Iterator[Fetch]:
        for in_patches, _ in self._overlaps(region):
            yield from reads_of(self.patches, in_patches)

    def _overlaps(self, region: Region) -> Iterator[tuple[tuple, Region]]:
        """For each patch that meets the region, the common cells as indices into both."""
        times, rows, columns = region
        for turn in (-self.columns, 0, self.columns):
            top, bottom, left, right = (self.bounds + np.array([0, 0, turn, turn])).T
            y0, y1 = np.maximum(top, rows.start), np.minimum(bottom, rows.stop)
            x0, x1 = np.maximum(left, columns.start), np.minimum(right, columns.stop)
            for i in np.flatnonzero((y0 < y1) & (x0 < x1)).tolist():
                in_patch = np.s_[y0[i] - top[i] : y1[i] - top[i], x0[i] - left[i] : x1[i] - left[i]]
                y = slice(y0[i] - rows.start, y1[i] - rows.start)
                x = slice(x0[i] - columns.start, x1[i] - columns.start)
                yield (i, times, *in_patch), (slice(None), y, x)
