"""The error at pixels that are seen too seldom to have loadings of their own.

Their analysis falls back on the mean of the whole record, so it misses by as much as the field
around them departs from that mean.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from xdineof.cubes.fields import Static
from xdineof.cubes.reads import with_reads
from xdineof.cubes.record import Record
from xdineof.cubes.regional import Interpolated, lattice_of
from xdineof.cubes.regions import areas
from xdineof.execution.job import Array, Job
from xdineof.stages.loadings import Basis
from xdineof_tasks.lattice import Lattice

REGION_PIXELS = 8
WIDER_PIXELS = 8
"""A region with this many pixels gives its own variance and the wider one equal weight."""
DOMAIN_SHARE = 0.1
"""A field that is near the mean all round a void need not be so inside it."""


def _sums(basis: Basis, counts: Array, fewest: int, lattice: Lattice, *area: slice) -> tuple:
    """Share the well observed pixels' mean squares, and their number, out among the nodes."""
    patterns = basis.patterns[:, *area]
    seen = (counts[:, *area][0] >= fewest) & (patterns[0] != 0)
    squares = np.einsum("kyx,kyx->yx", patterns, patterns) + basis.unresolved[:, *area][0]
    _, rows, columns = lattice.shares((slice(0, 0), area[0], area[1]))
    return (rows.T @ np.array([squares * seen, seen], float) @ columns,)


def _store_errors(
    basis: Basis,
    counts: Array,
    unknown: np.ndarray,
    variance: Interpolated,
    target: Array,
    area: tuple[slice, slice],
) -> None:
    seen = counts[:, *area].clip(0, len(unknown) - 1)
    share = np.where(basis.patterns[:1, *area] == 0, 1, unknown[seen])
    target[:, *area] = np.concatenate([share, share * variance.read((slice(0, 1), *area))])


def errors(job: Job, record: Record, basis: Basis, unknown: np.ndarray, noise: float) -> Array:
    """(2, row, column): the share of each pixel's variance that is unknown, and that variance.

    `unknown` is that share after 0, 1, ... observations, and its last value holds for any more. It
    is all of it at a pixel without loadings.
    """
    layout, counts = record.layout, record.census.staged
    lattice = replace(lattice_of(record, REGION_PIXELS).all_year(), phases=np.zeros(1, np.float32))
    maps = Static(basis.patterns), Static(basis.unresolved), Static(counts)
    places = areas(layout.shape, layout.block)
    fewest = record.fewest_observations(job.settings.min_coverage)
    (((squares, pixels),),) = job.totals(
        with_reads(partial(_sums, basis, counts, fewest, lattice), layout, *maps), [places]
    )
    whole = squares.sum() / pixels.sum() if pixels.any() else 1.0
    near = lattice.pooled(squares[None, None], pixels[None], WIDER_PIXELS)[0]
    variance = np.maximum(near + DOMAIN_SHARE * (whole - near) - noise, DOMAIN_SHARE * whole)
    target = job.array((2, *layout.shape[1:]), (2, *layout.block[1:]))
    field = Interpolated(lattice, variance.astype(np.float32))
    job.map(
        with_reads(partial(_store_errors, basis, counts, unknown, field, target), layout, *maps),
        places,
        staged=True,
    )
    return target
