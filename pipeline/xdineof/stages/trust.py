"""What a user needs beside a fit's RMSE to judge it: a baseline's RMSE, and the record's gaps."""

from functools import partial
from math import ceil
from typing import Any

import numpy as np

from xdineof.conventions.times import typical_step
from xdineof.cubes.fields import Field
from xdineof.cubes.reads import with_reads
from xdineof.cubes.record import Record
from xdineof.cubes.regions import Region, areas, spans
from xdineof.cubes.time_axis import OutputAxis
from xdineof.execution.job import Job
from xdineof_tasks import baselines, scores

MOST_AREAS, SAMPLED_CELLS = 16, 1_000_000
"""The baseline is scored on about so many cells, from at most so many areas of the grid."""
LONG_OUTAGE = 5
"""A stretch without data counts as long if it misses so many of the usual time steps."""


def _sample(
    observations: Field, points: Field, stride: int, region: Region
) -> tuple[np.ndarray, np.ndarray]:
    values, are_points = (
        cube.reshape(len(cube), -1)[:, ::stride]
        for cube in (observations.read(region), points.read(region))
    )
    return values.copy(), are_points.copy()


def baseline_rmse(job: Job, record: Record) -> float:
    """Score linear interpolation in time at the validation points of a sample of the pixels."""
    if not record.census.has_history:
        return np.nan
    layout = record.layout
    observed = [area for area in areas(layout.shape, layout.block) if record.census.within(*area)]
    chosen = observed[:: ceil(len(observed) / MOST_AREAS)]
    cells = layout.shape[0] * sum(record.domain[area].size for area in chosen)
    stride = ceil(cells / SAMPLED_CELLS)
    while np.gcd(stride, chosen[0][1].stop - chosen[0][1].start) > 1:
        stride += 1  # Otherwise the sample would lie in a few columns.
    fields = record.observations, record.points
    periods = spans(layout.shape[0], layout.block[0])
    samples = job.map(
        with_reads(partial(_sample, *fields, stride), layout, *fields),
        [(times, *area) for area in chosen for times in periods],
    )
    values, are_points = (
        np.hstack([np.vstack(each[part]) for part in spans(len(each), len(periods))])
        for each in zip(*samples, strict=True)
    )
    interpolated = baselines.linear(np.where(are_points, np.nan, values), record.days)
    return scores.rms((interpolated - values)[are_points])


def gaps_of(record: Record) -> dict[str, Any]:
    """Return the observed share of the domain, and the longest stretch without data if long."""
    axis = OutputAxis.of(record.time)
    past = np.flatnonzero(~axis.forecast)
    seen = past[record.census.per_image[past] > 0]
    gaps: dict[str, Any] = {
        "observed": float(record.coverage[past].mean()),
        "empty_images": len(past) - len(seen),
        "outage": None,
    }
    if len(seen) and len(past) > 1:
        step, ends = typical_step(axis.days[past]), np.r_[past[0], seen, past[-1]]
        # Between two observed images one step is no gap. At the ends of the record it is.
        missed = np.diff(axis.days[ends]) - np.r_[0, np.full(len(seen) - 1, step), 0]
        if missed[longest := int(missed.argmax())] >= (LONG_OUTAGE - 0.5) * step:
            first, last = (axis.label(image) for image in ends[longest : longest + 2])
            gaps["outage"] = {"days": float(missed[longest]), "from": first, "to": last}
    return gaps
