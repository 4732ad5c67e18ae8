"""Means over time for each pixel, and over pixels for each image. Workers keep large maps."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from xdineof.cubes.fields import Apply, Constant, Field, Reindexed, Static
from xdineof.cubes.reads import Blocks, with_reads
from xdineof.cubes.record import Sampling
from xdineof.cubes.regions import Region, areas, indices_of, read_at, slabs, spans
from xdineof.execution.job import Array, Job
from xdineof.stages import periods
from xdineof.stages.periods import Place
from xdineof_tasks.census import without_gaps
from xdineof_tasks.lattice import Lattice
from xdineof_tasks.local.spectrum import along_space
from xdineof_tasks.sums import serial_total

PART, HALO, LEVELS = 512, 48, 3
"""A large map is smoothed in parts, with halos and with the whole map after these halvings."""
VARIANCE_PRIOR = 3.0
"""The wider mean of a variance counts for so many observations, which keeps the map of a short
record from being ragged."""


def _weighted(values: Field, precision: Field, region: Region) -> tuple[np.ndarray, np.ndarray]:
    """The values times their weights, and the weights. Both are zero in gaps."""
    cube = values.read(region)
    known, weights = without_gaps(cube), (~np.isnan(cube)).astype(np.float32)
    if not isinstance(precision, Constant):
        weights *= precision.read(region)
        known *= weights
    return known, weights


def _sums(values: Field, precision: Field, per_pixel: bool, region: Region) -> tuple[np.ndarray]:
    axis = 0 if per_pixel else (1, 2)
    return (np.stack([a.sum(axis) for a in _weighted(values, precision, region)], dtype=float),)


def _pixel_sums(
    values: Field, precision: Field, depth: int, period: slice, place: Place
) -> tuple[np.ndarray]:
    blocks = [(True, (times, *place)) for times in spans(period.stop, depth, period.start)]
    return serial_total(partial(_sums, values, precision), blocks)


def _store_sums(target: Array, place: Place, sums: np.ndarray) -> np.ndarray:
    target[:, *place] = sums
    return np.sum(sums, axis=(1, 2))


def per_pixel(job: Job, sampling: Sampling, values: Field) -> tuple[Array, np.ndarray]:
    """(2, row, column): the weighted sum of each pixel's values and of its weights; and totals."""
    shape, block = sampling.layout.shape, sampling.layout.block
    sums, places = job.array((2, *shape[1:]), (2, *block[1:])), areas(shape, block)
    totals = periods.add_up(
        job,
        with_reads(
            partial(_pixel_sums, values, sampling.precision, block[0]),
            sampling.layout,
            values,
            sampling.precision,
        ),
        partial(_store_sums, sums),
        periods.divide(shape[0], block[0], len(places)),
        places,
    )
    return sums, np.sum(totals, axis=0)


def per_image(job: Job, sampling: Sampling, values: Field) -> np.ndarray:
    """Return the weighted sum of each image's values and the sum of its weights, as (2, image)."""
    groups = slabs(sampling.layout.shape, sampling.layout.block)
    fields = values, sampling.precision
    add_up = with_reads(partial(_sums, *fields, False), sampling.layout, *fields)
    return np.hstack([sums for (sums,) in job.totals(add_up, groups)])


def _node_sums(
    values: Field, precision: Field, lattice: Lattice, region: Region
) -> tuple[np.ndarray]:
    _, rows, columns = lattice.shares(region)
    return (
        np.stack([along_space(a, rows.T, columns.T) for a in _weighted(values, precision, region)]),
    )


def per_node(job: Job, sampling: Sampling, values: Field, lattice: Lattice) -> np.ndarray:
    """Share each image's weighted values and weights out among the nodes, as (2, image, row,
    column)."""
    groups = slabs(sampling.layout.shape, sampling.layout.block)
    fields = values, sampling.precision
    totals = job.totals(
        with_reads(partial(_node_sums, *fields, lattice), sampling.layout, *fields), groups
    )
    return np.concatenate([sums for (sums,) in totals], axis=1)


def sea_per_node(job: Job, sampling: Sampling, lattice: Lattice) -> np.ndarray:
    """Share the pixels of the domain out among the (row, column) nodes."""
    layout, fields = sampling.layout, (Constant(1.0), sampling.sea)
    add_up = with_reads(partial(_node_sums, *fields, lattice), layout, *fields)
    ((sums,),) = job.totals(add_up, slabs((1, *layout.shape[1:]), layout.block))
    return sums[1, 0]


def at_nodes(
    job: Job, sampling: Sampling, values: Field, images: np.ndarray, lattice: Lattice
) -> np.ndarray:
    """(image, row, column): the means of a field without gaps around each node, in some images."""
    layout, sea = sampling.layout, sampling.sea
    groups = slabs((len(images), *layout.shape[1:]), layout.block)
    fields = Reindexed(values, images), sea
    totals = job.totals(with_reads(partial(_node_sums, *fields, lattice), layout, *fields), groups)
    total, weight = np.concatenate([sums for (sums,) in totals], axis=1)
    # Each image is a layer of its own, and a node with next to no sea borrows from the others.
    return lattice.all_year().pooled(total[:, None], weight[:1], strength=1e-3)[:, 0]


def _coarsen(sums: Array, target: Array, place: Place) -> None:
    from xdineof_tasks.maps import coarsened

    coarse = coarsened(sums[:, *place], LEVELS)
    y, x = (part.start >> LEVELS for part in place)
    target[:, y : y + coarse.shape[1], x : x + coarse.shape[2]] = coarse


def _mean(sums: np.ndarray, mean: np.ndarray) -> np.ndarray:
    return mean


@dataclass(frozen=True)
class Smoothing:
    length: float
    periodic: bool
    prior: float = 0.3
    """How many observations the next wider mean counts for."""
    finish: Callable[[np.ndarray, np.ndarray], np.ndarray] = _mean
    """The function that makes the final map from the sums and their smooth mean."""

    def apply(self, job: Job, sums: Array) -> Array:
        """(1, row, column): the smooth mean, from (2, row, column) sums and weights."""
        _, height, width = sums.shape
        target = job.array((1, height, width), (1, PART // 2, PART // 2))
        places = areas(target.shape, (1, PART, PART))
        if len(places) == 1:
            job.step(partial(self._whole, sums, target), staged=True)
            return target
        small = -(-height // 2**LEVELS), -(-width // 2**LEVELS)
        coarse = job.array((2, *small), (2, PART >> LEVELS, PART >> LEVELS))
        parts = Blocks(target.shape, (1, PART, PART)), Static(sums)
        job.map(with_reads(partial(_coarsen, sums, coarse), *parts), places, staged=True)
        wider = Smoothing(max(self.length / 2**LEVELS, 1.0), self.periodic, self.prior)
        smooth_part = partial(self._part, sums, wider.apply(job, coarse), target)
        job.map(with_reads(smooth_part, *parts), places, staged=True)
        return target

    def _whole(self, sums: Array, target: Array) -> None:
        from xdineof_tasks.maps import smooth

        whole_map = sums[...]
        target[0] = self.finish(
            whole_map, smooth(whole_map, self.length, self.periodic, self.prior)
        )

    def _part(self, sums: Array, wide: Array, target: Array, place: Place) -> None:
        from xdineof_tasks.maps import smooth

        (_, height, width), (y, x) = target.shape, place
        rows = np.arange(max(y.start - HALO, 0), min(y.stop + HALO, height))
        columns = np.arange(x.start - HALO, x.stop + HALO)
        columns = columns if self.periodic else columns[(columns >= 0) & (columns < width)]
        with_halo = read_at(sums.__getitem__, np.arange(2), rows, columns % width)
        coarse = (index[:: 2**LEVELS] >> LEVELS for index in (rows, columns % width))
        around = LEVELS, read_at(wide.__getitem__, np.arange(1), *coarse)[0]
        smoothed = self.finish(with_halo, smooth(with_halo, self.length, False, self.prior, around))
        target[0, y, x] = smoothed[np.ix_(indices_of(y) - rows[0], indices_of(x) - columns[0])]


def _relative(overall: float, sums: np.ndarray, mean: np.ndarray) -> np.ndarray:
    return (mean / np.float32(overall)).clip(1e-3, 1e3)


def relative_variance(job: Job, sampling: Sampling, residual: Field) -> tuple[Array, float]:
    """A smooth map of the residual's mean square over that of the domain, and the latter."""
    sums, (total, weight) = per_pixel(job, sampling, Apply(np.square, residual))
    overall = max(float(total / max(weight, 1e-9)), 1e-12)
    finish = partial(_relative, overall)
    relative = Smoothing(1.5, sampling.grid.periodic, VARIANCE_PRIOR, finish).apply(job, sums)
    job.discard(sums)
    return relative, overall
