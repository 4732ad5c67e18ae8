"""Per-pixel regression: from temporal modes to the patterns on every pixel of a grid."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from xdineof.cubes.fields import Constant, Field
from xdineof.cubes.matrix import Panel
from xdineof.cubes.regions import Shape, areas
from xdineof.execution.job import Array, Job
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
    panel: Panel,
    regression: Regression,
    known: Field | None,
    target: Basis,
    place: tuple[slice, slice],
) -> None:
    uniform = isinstance(panel.precision, Constant)
    modes = regression.amplitudes.shape[1]
    patterns, unresolved = regression.solve(
        (
            (slab[0], panel.values.read(slab), None if uniform else panel.precision.read(slab))
            for slab in panel.slabs(place, 2)
        ),
        None if known is None else known.read((slice(0, modes), *place)),
    )
    target.patterns[:, *place] = patterns
    target.unresolved[:, *place] = unresolved[None]


def regress(
    job: Job,
    panel: Panel,
    regression: Regression,
    known: Field | None = None,
    area: Shape | None = None,
) -> Basis:
    """`known` holds patterns to keep as they are, and NaN at the pixels that need a regression.

    Where few do, a task can take a larger `area` than it would by default.
    """
    modes = regression.amplitudes.shape[1]
    area = area or area_of_task(panel, modes)
    basis = Basis(
        job.array((modes, *panel.shape[1:]), (modes, *area[1:])),
        job.array((1, *panel.shape[1:]), area),
    )
    regress_area = partial(_regress, panel, regression, known, basis)
    job.map(regress_area, areas(panel.shape, area), staged=True)
    return basis
