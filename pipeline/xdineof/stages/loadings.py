"""Per-pixel regression: from temporal modes to the patterns on every pixel of a grid."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from xdineof.cubes.fields import Constant, Field, Stored
from xdineof.cubes.matrix import Panel
from xdineof.cubes.reads import Layers, with_reads
from xdineof.cubes.regions import Shape, areas, extent
from xdineof.execution.job import Array, Job
from xdineof.stages import decomposition, periods
from xdineof.stages.decomposition import Projected
from xdineof.stages.periods import Place
from xdineof_tasks.reduced.regression import Regression


@dataclass(frozen=True)
class Basis:
    """The patterns of one member."""

    patterns: Array
    """(mode, row, column), scaled so that the amplitudes have a mean square of one."""
    unresolved: Array
    """(1, row, column): the variance that they leave in each pixel, noise included."""


def area_of_task(panel: Panel, modes: int) -> Shape:
    """Few enough pixels that their k x k matrices take no more room than a few blocks."""
    return panel.area(8 * int(np.prod(panel.block)) // (modes * (modes + 1)))


def _regress(
    panel: Panel, regression: Regression, known: Field | None, period: slice, place: Place
) -> tuple:
    """The regression's sums, after a list in which the first period hands on the known patterns."""
    uniform = isinstance(panel.precision, Constant)
    modes = regression.amplitudes.shape[1]
    given = None if known is None else known.read((slice(0, modes), *place))
    slabs = (
        (slab[0], panel.values.read(slab), None if uniform else panel.precision.read(slab))
        for slab in panel.slabs(place, 2, period)
    )
    return [] if period.start else [given], *regression.sums(slabs, given)


def _store(
    regression: Regression, target: Basis, place: Place, given: list, *sums: np.ndarray
) -> None:
    patterns, unresolved = regression.solve(sums, given[0])
    target.patterns[:, *place] = patterns.reshape(-1, *extent(place))
    target.unresolved[:, *place] = unresolved.reshape(1, *extent(place))


def _fit(
    job: Job,
    panel: Panel,
    regression: Regression,
    known: Field | None,
    area: Shape,
    parts: list[slice],
) -> Basis:
    modes = regression.amplitudes.shape[1]
    basis = Basis(
        job.array((modes, *panel.shape[1:]), (modes, *area[1:])),
        job.array((1, *panel.shape[1:]), area),
    )
    fields = panel.values, panel.precision, known and Layers(known, modes)
    sums = with_reads(partial(_regress, panel, regression, known), panel, *fields)
    periods.add_up(job, sums, partial(_store, regression, basis), parts, areas(panel.shape, area))
    return basis


def _periods(panel: Panel, area: Shape, layers: int) -> list[slice]:
    return periods.divide(panel.shape[0], panel.block[0], len(areas(panel.shape, area)), layers)


def regress(job: Job, panel: Panel, regression: Regression, known: Field | None = None) -> Basis:
    """`known` holds patterns to keep as they are, and NaN at the pixels that need a regression."""
    modes = regression.amplitudes.shape[1]
    area = area_of_task(panel, modes)
    return _fit(
        job, panel, regression, known, area, _periods(panel, area, modes * (modes + 5) // 2)
    )


def of_fill(
    job: Job, panel: Panel, regression: Regression, fill: Panel, weights: np.ndarray
) -> Basis:
    """The patterns are a complete `fill` times (image, mode) `weights`. The panel only judges them.

    No pixel needs a k x k matrix, so a task can take a larger area than in a regression.
    """
    area = panel.area(panel.block[1] * panel.block[2])
    parts = _periods(panel, area, weights.shape[1])
    if len(parts) == 1:
        return _fit(job, panel, regression, Projected(fill, weights), area, parts)
    # Every period needs the finished patterns, so those take a pass of their own.
    loadings = decomposition.project(job, fill, weights, area)
    basis = _fit(job, panel, regression, Stored(loadings), area, parts)
    job.discard(loadings)
    return basis
