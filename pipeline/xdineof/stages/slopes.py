"""Regression of a variable on other fields, scale by scale and region by region."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from math import ceil

import numpy as np

from xdineof.cubes.fields import Field
from xdineof.cubes.halos import Halo, HaloField
from xdineof.cubes.reads import with_reads
from xdineof.cubes.record import Record
from xdineof.cubes.regional import lattice_of
from xdineof.cubes.regions import Region
from xdineof.cubes.tiles import Tile, Tiling, tiles
from xdineof.execution.job import Job
from xdineof.stages import windows
from xdineof_tasks import slopes
from xdineof_tasks.lattice import Lattice
from xdineof_tasks.local import neighbours

FINE_PIXELS, WIDE_PIXELS = 3.0, 10.0
HALO_LENGTHS = 2.0
"""The halo of a smoothing kernel, in its lengths. Under 0.3% of it lies beyond that on each
side."""
REGION_PIXELS = 64
TILING = Tiling(REGION_PIXELS, 32, 0, 0)
TILES_PER_NODE = 8
WIDER_OBSERVATIONS = 30_000
"""A region with this many observations gives its own sums and the wider ones equal weight."""


@dataclass(frozen=True, eq=False)
class _Smoothed(HaloField):
    """The Gaussian mean of a field over the sea pixels nearby."""

    field: Field
    sea: Field
    length: float

    @classmethod
    def of(cls, record: Record, field: Field, length: float) -> "_Smoothed":
        halo = Halo.on(record.grid, ceil(HALO_LENGTHS * length))
        return cls(halo, field, record.sea, length)

    def sources(self) -> Sequence[Field]:
        return self.field, self.sea

    def compute(self, window: Region) -> np.ndarray:
        domain = self.halo.read(self.sea, (slice(0, 1), *window[1:]))
        return neighbours.means(self.halo.read(self.field, window), domain, self.length)


def scales(record: Record, field: Field) -> list[Field]:
    """The wide, middle and fine parts of a field without gaps. They add up to it."""
    near, wide = (_Smoothed.of(record, field, n) for n in (FINE_PIXELS, WIDE_PIXELS))
    return [wide, near - wide, field - near]


def _products(terms: Sequence[Field], values: Field, tile: Tile) -> np.ndarray:
    """Each tile's products are taken about its own means, so it has an offset of its own."""
    return slopes.products([term.read(tile.core) for term in terms], values.read(tile.core))


@dataclass(frozen=True, eq=False)
class Moments:
    """The covariances of some terms and, last, of the variable, at each node."""

    lattice: Lattice
    covariances: np.ndarray
    """The covariances, as (season, row, column, term, term)."""

    @classmethod
    def of(cls, job: Job, record: Record, terms: Sequence[Field], values: Field) -> "Moments":
        lattice, size = lattice_of(record, REGION_PIXELS), len(terms) + 1
        every = sorted(tiles(record, TILING), key=lambda tile: tile.area.number)
        observed = windows.observed_in(record, [t.core for t in every], record.census.per_image)
        spread = windows.spread_over(observed, TILES_PER_NODE * int(np.prod(lattice.nodes)))
        chosen = [every[i] for i in spread]
        measure = with_reads(partial(_products, terms, values), record.layout, values, *terms)
        sums = np.zeros((size**2 + 1, *lattice.nodes))
        for tile, products in zip(chosen, job.map(measure, chosen), strict=True):
            lattice.add_to(sums, products, tile.core)
        pooled = lattice.pooled(sums[:-1], sums[-1], WIDER_OBSERVATIONS)
        return cls(lattice, np.moveaxis(pooled, 0, -1).reshape(*lattice.nodes, size, size))
