"""Calibration looks at a few windows of a large record, chosen where the observations are."""

from collections.abc import Sequence
from functools import partial
from math import prod

import numpy as np

from xdineof.cubes.fields import Field
from xdineof.cubes.record import Record
from xdineof.cubes.regions import Region, even_split, regions
from xdineof.execution.job import Job
from xdineof_tasks import census

NOISE_WINDOW = (16, 64, 64)
NOISE_CELLS = 500_000
LEAST_PRECISION = 0.25
"""Observations less precise than this, relative to a typical one, say little about the rest."""


def spread_over(weights: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` indices, evenly spaced in cumulative weight."""
    if np.count_nonzero(weights) <= count:
        return np.flatnonzero(weights)
    # Golden-ratio steps cannot fall into step with the rows of a grid.
    marks = (np.arange(count) + (0.5 + 0.618034 * np.arange(count)) % 1) / count
    return np.unique(np.searchsorted(np.cumsum(weights), marks * weights.sum(), side="right"))


def observed_in(record: Record, parts: Sequence[Region], per_image: np.ndarray) -> np.ndarray:
    """Roughly how much each region holds of something that is spread over time as `per_image`."""
    areas: dict[tuple[int, int], float] = {}
    for _, rows, columns in parts:
        if (rows.start, columns.start) not in areas:
            areas[rows.start, columns.start] = record.census.per_pixel[rows, columns].sum(
                dtype=float
            )
    return np.array([per_image[t].sum() * areas[y.start, x.start] for t, y, x in parts])


def choose(record: Record, size: Sequence[int], cells: int) -> list[Region]:
    shape = record.layout.shape
    size = [even_split(n, most) for n, most in zip(shape, size, strict=True)]
    parts = regions(shape, size)
    weights = observed_in(record, parts, record.census.per_image)
    return [parts[i] for i in spread_over(weights, min(max(cells // prod(size), 1), 256))]


def reliable(values: Field, precision: Field, region: Region) -> tuple[np.ndarray, np.ndarray]:
    """The values without the imprecise ones, and the rest's count and summed relative noise."""
    weights = precision.read(region)
    kept = np.where(weights >= LEAST_PRECISION, values.read(region), np.float32(np.nan))
    seen = np.isfinite(kept)
    return kept, np.array([np.count_nonzero(seen), np.sum(1 / weights[seen], dtype=float)])


def _roughness(values: Field, precision: Field, region: Region) -> tuple[np.ndarray, np.ndarray]:
    kept, relative = reliable(values, precision, region)
    return census.roughness(kept), relative


def noise_variance(job: Job, record: Record) -> float:
    """The variance of a typical observation's uncorrelated noise. Infinite if it cannot be told."""
    windows = [(window,) for window in choose(record, NOISE_WINDOW, NOISE_CELLS)]
    if not windows:
        return np.inf
    ((sums, relative),) = job.totals(
        partial(_roughness, record.anomaly, record.precision), [windows]
    )
    enough = sums[sums[:, 1] >= 20]
    if not len(enough):
        return np.inf
    # Signal leaks into each estimate, so the smallest is the best.
    return float(np.min(enough[:, 0] / enough[:, 1]) * relative[0] / relative[1])
