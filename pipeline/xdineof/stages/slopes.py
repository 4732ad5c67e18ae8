"""Regression of a variable on other fields, scale by scale and region by region."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from math import ceil

import numpy as np

from xdineof.cubes.fields import Field
from xdineof.cubes.halos import Halo, HaloField
from xdineof.cubes.lattice import Lattice
from xdineof.cubes.reads import with_reads
from xdineof.cubes.record import Record
from xdineof.cubes.regions import Region, indices_of
from xdineof.cubes.tiles import Tile, Tiling, tiles
from xdineof.execution.job import Job
from xdineof.stages import windows
from xdineof_tasks.local import neighbours

FINE_PIXELS, WIDE_PIXELS = 3.0, 10.0
HALO_LENGTHS = 2.0
"""Beyond so many of its lengths lies under 0.3% of a smoothing kernel, on each side."""
REGION_PIXELS = 64
TILING = Tiling(REGION_PIXELS, 32, 0, 0)
TILES_PER_NODE = 8
WIDER_OBSERVATIONS = 30_000
"""A region with this many observations gives its own sums and the wider ones equal weight."""
RIDGE, FAINT = 0.01, 1e-4
"""Shares of a term's own variance and of all. They keep a faint term from getting a huge slope."""


@dataclass(frozen=True, eq=False)
class _Smoothed(HaloField):
    """The Gaussian mean of a field over the sea pixels nearby."""

    field: Field
    sea: Field
    length: float

    @classmethod
    def of(cls, record: Record, field: Field, length: float) -> "_Smoothed":
        halo = Halo.on(record.series.grid, ceil(HALO_LENGTHS * length))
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


def _products(terms: Sequence[Field], values: Field, lattice: Lattice, tile: Tile) -> tuple:
    observed = values.read(tile.core)
    seen = ~np.isnan(observed)
    rows = np.array([*(term.read(tile.core)[seen] for term in terms), observed[seen]])
    # Each tile has an offset of its own.
    rows -= rows.sum(axis=1, keepdims=True) / max(rows.shape[1], 1)
    shares = [own.mean(axis=0) for own in lattice.shares(*map(indices_of, tile.core))]
    return ([(np.append(rows @ rows.T, rows.shape[1]), *shares)],)


@dataclass(frozen=True, eq=False)
class Moments:
    """At each node, the covariances of some terms and, last, of the variable."""

    lattice: Lattice
    covariances: np.ndarray
    """(season, row, column, term, term)."""

    @classmethod
    def of(cls, job: Job, record: Record, terms: Sequence[Field], values: Field) -> "Moments":
        lattice, size = Lattice.of(record, REGION_PIXELS), len(terms) + 1
        every = sorted(tiles(record, TILING), key=lambda tile: tile.area.number)
        observed = windows.observed_in(record, [t.core for t in every], record.census.per_image)
        chosen = windows.spread_over(observed, TILES_PER_NODE * int(np.prod(lattice.nodes)))
        measure = with_reads(
            partial(_products, terms, values, lattice), record.layout, values, *terms
        )
        sums = np.zeros((size**2 + 1, *lattice.nodes))
        for (((own, *shares),),) in job.map(measure, [every[i] for i in chosen]):
            near = [np.flatnonzero(each) for each in shares]
            shares = [each[index] for each, index in zip(shares, near, strict=True)]
            sums[np.ix_(np.arange(len(own)), *near)] += np.einsum("k,s,y,x->ksyx", own, *shares)
        pooled = lattice.pooled(sums[:-1], sums[-1], WIDER_OBSERVATIONS)
        return cls(lattice, np.moveaxis(pooled, 0, -1).reshape(*lattice.nodes, size, size))

    def slopes(self, terms: np.ndarray) -> np.ndarray:
        """(term, season, row, column): of the regression on these terms together."""
        own = self.covariances[..., terms[:, None], terms]
        variances = np.einsum("...ii->...i", own)
        ridge = RIDGE * variances + FAINT * variances.sum(axis=-1, keepdims=True) + 1e-12
        own = own + ridge[..., None] * np.eye(len(terms))
        return np.moveaxis(np.linalg.solve(own, self.covariances[..., terms, -1:])[..., 0], -1, 0)
