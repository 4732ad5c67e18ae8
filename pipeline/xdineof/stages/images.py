"""Reduce blocks to per-image k x k statistics, on which every reduced-space estimator runs."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from xdineof.cubes.fields import Field
from xdineof.cubes.matrix import Panel
from xdineof.cubes.regions import Region, areas, spans
from xdineof.execution.job import Array, Job
from xdineof_tasks.reduced import normal


@dataclass(frozen=True, eq=False)
class Observed:
    """A panel, with its patterns and the error variance of each observation about them."""

    panel: Panel
    patterns: Array
    variance: Field


def _reduce(
    parts: Sequence[Observed], modes: int, inflation: np.ndarray, index: int, region: Region
) -> tuple[np.ndarray, np.ndarray]:
    part = parts[index]
    values = part.panel.values.read(region)
    seen = ~np.isnan(values)
    weights = (seen / part.variance.read(region)).reshape(len(values), -1)
    values = np.where(seen, values, np.float32(0)).reshape(weights.shape)
    design = part.patterns[:modes, region[1], region[2]].reshape(modes, -1)
    information, scores = normal.normal_equations(design, values, weights)
    share = (part.panel.stands_for / inflation[region[0], None]).astype(np.float32)
    return information * share, scores * share


def _marginalise(truncated: np.ndarray, total: tuple) -> tuple[np.ndarray, np.ndarray]:
    return normal.marginalise(total[0], total[1], truncated)


def statistics(
    job: Job,
    parts: Sequence[Observed],
    modes: int,
    inflation: np.ndarray,
    truncated: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Packed H.T R^-1 H and H.T R^-1 d for the first `modes` patterns, for every image.

    R is the observations' variance times the image's `inflation`, plus the covariance of the
    next patterns, whose amplitudes have the variances `truncated`.
    """
    truncated = np.zeros(0) if truncated is None else truncated
    images = parts[0].panel.shape[0]
    slabs = spans(images, min(part.panel.block[0] for part in parts))
    places = [
        (index, area)
        for index, part in enumerate(parts)
        for area in areas(part.panel.shape, part.panel.block)
    ]
    groups = [[(index, (slab, *area)) for index, area in places] for slab in slabs]
    function = partial(_reduce, parts, modes + len(truncated), inflation)
    information = np.empty((images, modes * (modes + 1) // 2), np.float32)
    scores = np.empty((images, modes), np.float32)
    results = job.totals(function, groups, partial(_marginalise, truncated))
    for slab, result in zip(slabs, results, strict=True):
        information[slab], scores[slab] = result
    return information, scores
