"""Per-pixel regression: from temporal modes to the patterns on every pixel of a grid."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from xdineof.cubes.fields import Constant, Field
from xdineof.cubes.matrix import Panel
from xdineof.cubes.regions import Shape, areas, extent, spans
from xdineof.execution.job import Array, Job
from xdineof_tasks.reduced.regression import Regression

FEWEST_TASKS = 4


@dataclass(frozen=True)
class Basis:
    """The patterns of one member."""

    patterns: Array
    """(mode, row, column), scaled so that the amplitudes have a mean square of one."""
    unresolved: Array
    """(1, row, column): the variance that they leave in each pixel, noise included."""


def area_of_task(panel: Panel, modes: int) -> Shape:
    """Few enough pixels that their k x k matrices take no more room than a few blocks."""
    _, height, width = panel.block
    pixels = min(
        8 * int(np.prod(panel.block)) // (modes * (modes + 1)),
        panel.shape[1] * panel.shape[2] // FEWEST_TASKS + 1,
    )
    pieces = -(-height * width // max(pixels, 64))
    if height >= pieces:
        return 1, -(-height // pieces), width
    return 1, 1, -(-height * width // pieces)


def _regress(
    panel: Panel,
    regression: Regression,
    known: Field | None,
    target: Basis,
    place: tuple[slice, slice],
) -> None:
    height, width = extent(place)
    depth = panel.block[0] * max(panel.block[1] * panel.block[2] // (height * width), 1)
    slabs = ((times, *place) for times in spans(panel.shape[0], depth))
    uniform = isinstance(panel.precision, Constant)
    modes = regression.amplitudes.shape[1]
    patterns, unresolved = regression.solve(
        (
            (slab[0], panel.values.read(slab), None if uniform else panel.precision.read(slab))
            for slab in slabs
        ),
        None if known is None else known.read((slice(0, modes), *place)),
    )
    target.patterns[:, *place] = patterns
    target.unresolved[:, *place] = unresolved[None]


def regress(job: Job, panel: Panel, regression: Regression, known: Field | None = None) -> Basis:
    """`known` holds patterns to keep as they are, and NaN at the pixels that need a regression."""
    modes = regression.amplitudes.shape[1]
    area = area_of_task(panel, modes)
    basis = Basis(
        job.array((modes, *panel.shape[1:]), (modes, *area[1:])),
        job.array((1, *panel.shape[1:]), area),
    )
    regress_area = partial(_regress, panel, regression, known, basis)
    job.map(regress_area, areas(panel.shape, area), staged=True)
    return basis
