"""Calibration looks at a few windows of a large record, chosen where the observations are."""

from collections.abc import Sequence
from functools import cache, partial
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np

from xdineof.cubes.fields import Constant, Field
from xdineof.cubes.reads import with_reads
from xdineof.cubes.record import Record, Sampling
from xdineof.cubes.regions import Region, even_split, extent, regions, spans
from xdineof.execution.job import Job
from xdineof.storage.fetching import Declared
from xdineof_tasks import census
from xdineof_tasks.lattice import Lattice

NOISE_WINDOW = (16, 64, 64)
NOISE_CELLS, REGION_NOISE_CELLS = 500_000, 130_000
WIDER_DIFFERENCES = 1000
"""A region with this many differences gives its own noise and the wider one equal weight."""
LEAST_PRECISION = 0.25
"""Observations less precise than this, relative to a typical one, say little about the rest."""


def spread_over(weights: np.ndarray, count: int) -> np.ndarray:
    """Choose up to `count` indices, evenly spaced in cumulative weight."""
    if np.count_nonzero(weights) <= count:
        return np.flatnonzero(weights)
    # Golden-ratio steps cannot fall into step with the rows of a grid.
    marks = (np.arange(count) + (0.5 + 0.618034 * np.arange(count)) % 1) / count
    return np.unique(np.searchsorted(np.cumsum(weights), marks * weights.sum(), side="right"))


def observed_in(sampling: Sampling, parts: Sequence[Region], per_image: np.ndarray) -> np.ndarray:
    """Roughly how much each region holds of something that is spread over time as `per_image`."""
    during = cache(lambda start, stop: per_image[start:stop].sum())
    return np.array([during(t.start, t.stop) * sampling.census.within(y, x) for t, y, x in parts])


def choose(sampling: Sampling, size: Sequence[int], cells: int) -> list[Region]:
    shape = sampling.layout.shape
    size = [even_split(n, most) for n, most in zip(shape, size, strict=True)]
    parts = regions(shape, size)
    weights = observed_in(sampling, parts, sampling.census.per_image)
    return [parts[i] for i in spread_over(weights, min(max(cells // prod(size), 1), 256))]


def by_node(
    sampling: Sampling, lattice: Lattice, size: Sequence[int], cells: int
) -> dict[tuple[int, int, int], list[Region]]:
    """For each node with observations, windows of about `cells` in all in its region and season."""
    images = len(sampling.days)
    times = spans(images, even_split(images, size[0]))
    seasons = lattice.season_shares()
    per_image = sampling.census.per_image
    nearest = np.array([(per_image[t] @ seasons[t]).argmax() for t in times])
    observed = np.array([per_image[t].sum() for t in times])
    of_nodes = {}
    for node, cell in lattice.cells().items():
        side = [even_split(n, most) for n, most in zip(extent(cell), size[1:], strict=True)]
        places = list(
            product(*(spans(c.stop, n, c.start) for c, n in zip(cell, side, strict=True)))
        )
        seen = np.array([sampling.census.within(*place) for place in places])
        count = min(max(round(cells / prod(side) / extent(times)[0]), 1), 64)
        for season in range(lattice.nodes[0]):
            chosen = spread_over(np.outer(observed * (nearest == season), seen).ravel(), count)
            if len(chosen):
                of_nodes[season, *node] = [
                    (times[t], *places[i])
                    for t, i in zip(*np.divmod(chosen, len(places)), strict=True)
                ]
    return of_nodes


class Reliable(NamedTuple):
    values: np.ndarray
    """A window's values, with NaN in place of the imprecise ones."""
    observations: int
    mean_noise: float
    """The mean noise variance of those that are left, relative to a typical observation's."""


def reliable(values: Field, precision: Field, region: Region) -> Reliable:
    if isinstance(precision, Constant):
        kept = values.read(region)
        return Reliable(kept, int(np.count_nonzero(kept == kept)), 1.0)
    weights = precision.read(region)
    kept = np.where(weights >= LEAST_PRECISION, values.read(region), np.float32(np.nan))
    noises = 1 / weights[np.isfinite(kept)]
    return Reliable(kept, len(noises), float(noises.sum(dtype=float)) / max(len(noises), 1))


def _roughness(values: Field, precision: Field, region: Region) -> tuple[np.ndarray, np.ndarray]:
    kept = reliable(values, precision, region)
    return census.roughness(kept.values), kept.observations * np.array([1, kept.mean_noise])


def _roughness_of(record: Record) -> Declared:
    fields = record.anomaly, record.precision
    return with_reads(partial(_roughness, *fields), record.layout, *fields)


def noise_variance(job: Job, record: Record) -> float:
    """The variance of a typical observation's uncorrelated noise. Infinite if it cannot be told."""
    windows = [(window,) for window in choose(record, NOISE_WINDOW, NOISE_CELLS)]
    if not windows:
        return np.inf
    ((sums, relative),) = job.totals(_roughness_of(record), [windows])
    return _noise((sums, relative))[0]


def _noise(total: tuple) -> tuple[float, float]:
    """The noise variance, and the number of differences that it comes from."""
    sums, relative = total
    enough = sums[sums[:, 1] >= 20]
    if not len(enough):
        return np.inf, 0.0
    # Signal leaks into each estimate, so the smallest is the best.
    squares, count = enough[np.argmin(enough[:, 0] / enough[:, 1])]
    return float(squares / count * relative[0] / relative[1]), float(count)


def relative_noise(job: Job, record: Record, lattice: Lattice) -> np.ndarray:
    """(season, row, column): the noise variance at each node, over that of the domain."""
    chosen = by_node(record, lattice, NOISE_WINDOW, REGION_NOISE_CELLS)
    groups = [[(window,) for window in of_node] for of_node in chosen.values()]
    noises = job.totals(_roughness_of(record), groups, _noise)
    logs, counts = np.zeros((2, *lattice.nodes))
    for node, (variance, count) in zip(chosen, noises, strict=True):
        if count and variance > 0:
            logs[node], counts[node] = np.log(variance), count
    noise = np.exp(lattice.pooled((logs * counts)[None], counts, WIDER_DIFFERENCES)[0])
    return noise / np.average(noise, weights=counts + 1e-9)
