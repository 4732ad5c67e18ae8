"""Means over time for each pixel, and over pixels for each image."""

from functools import partial

import numpy as np

from xdineof.cubes.fields import Apply, Field
from xdineof.cubes.record import Record
from xdineof.cubes.regions import Region, areas, slabs, spans
from xdineof.execution.job import Array, Job


def _sums(values: Field, precision: Field, axis: int | tuple[int, ...], region: Region) -> tuple:
    cube = values.read(region)
    weights = ~np.isnan(cube) * precision.read(region)
    return (np.stack([np.nansum(cube * weights, axis, float), weights.sum(axis, float)]),)


def per_pixel(job: Job, record: Record, values: Field) -> np.ndarray:
    """(2, row, column): the weighted sum of each pixel's values, and the sum of the weights."""
    shape, block = record.layout.shape, record.layout.block
    places = areas(shape, block)
    groups = [[((times, *area),) for times in spans(shape[0], block[0])] for area in places]
    result = np.empty((2, *shape[1:]), np.float32)
    for (rows, columns), (sums,) in zip(
        places, job.totals(partial(_sums, values, record.precision, 0), groups), strict=True
    ):
        result[:, rows, columns] = sums
    return result


def per_image(job: Job, record: Record, values: Field) -> np.ndarray:
    """(2, image): the same for each image."""
    groups = slabs(record.layout.shape, record.layout.block)
    return np.hstack(
        [sums for (sums,) in job.totals(partial(_sums, values, record.precision, (1, 2)), groups)]
    )


def smooth_map(record: Record, sums: np.ndarray, length: float) -> np.ndarray:
    from xdineof_tasks.maps import smooth

    return smooth(sums[0], sums[1], length, record.series.grid.periodic)


def relative_variance(job: Job, record: Record, residual: Field) -> tuple[np.ndarray, float]:
    """A smooth map of the residual's mean square over that of the domain, and the latter."""
    sums = per_pixel(job, record, Apply(np.square, residual))
    overall = max(float(sums[0].sum(dtype=float) / max(sums[1].sum(dtype=float), 1e-9)), 1e-12)
    # A few typical observations everywhere keep short records from making the map ragged.
    sums += np.float32(3) * (sums[1] > 0) * np.array([overall, 1], np.float32)[:, None, None]
    return (smooth_map(record, sums, 1.5) / np.float32(overall)).clip(0.02, 50), overall


def shared(job: Job, record: Record, values: np.ndarray) -> Array:
    return job.share(values[None].astype(np.float32), record.layout.map_chunks)
