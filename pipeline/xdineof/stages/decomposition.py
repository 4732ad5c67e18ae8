"""The EOFs of complete fields, from Gram or block Lanczos passes over every pixel.

A task takes all images of one area. Only sums over its pixels leave it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from xdineof.cubes.fields import Field
from xdineof.cubes.matrix import Panel
from xdineof.cubes.regions import Region, Shape, areas, extent
from xdineof.execution.job import Job
from xdineof_tasks.eof import complete
from xdineof_tasks.eof.complete import Modes

HELD_BLOCKS = 8
"""How many blocks of values a task may keep, so as not to read them twice."""
MOST_PIECES = 4
"""Each piece of a block's area reads all of its chunks, so more would cost more than they save."""


def area_of_pass(panel: Panel, held: bool = False) -> Shape:
    """The pixels of one task. If they are to be `held`, all their images fit in its memory."""
    depth, height, width = panel.block
    pieces = -(-panel.shape[0] // (HELD_BLOCKS * depth))
    return panel.area(height * width // (pieces if held or pieces <= MOST_PIECES else 1))


def fits_in_task(panel: Panel, place: tuple[slice, slice]) -> bool:
    # Areas are whole rows, so they may come out somewhat larger than was asked.
    return bool(panel.shape[0] * np.prod(extent(place)) <= 1.5 * HELD_BLOCKS * np.prod(panel.block))


def _rows(field: Field, slab: Region) -> np.ndarray:
    """(image, pixel) values. The images that a lagged copy lacks count as zero."""
    values = field.read(slab)
    values = values.reshape(len(values), -1)
    return np.nan_to_num(values) if np.isnan(values.min()) else values


@dataclass(frozen=True, eq=False)
class Filled:
    """One member's rows of the matrix."""

    panel: Panel
    observations: Field
    """Pixels that have none, such as land, take no part."""

    def observed(self, place: tuple[slice, slice]) -> np.ndarray:
        slabs = self.panel.slabs(place)
        never = np.all([np.isnan(self.observations.read(slab)).all(axis=0) for slab in slabs], 0)
        return ~never.ravel()


@dataclass(frozen=True, eq=False)
class Projected(Field):
    """(mode, row, column): every pixel's series times an (image, mode) matrix."""

    panel: Panel
    matrix: np.ndarray

    def read(self, region: Region) -> np.ndarray:
        matrix = self.matrix[:, region[0]].astype(np.float32)
        total = np.zeros(extent(region), np.float32)
        for slab in self.panel.slabs(region[1:]):
            total += np.dot(matrix[slab[0]].T, _rows(self.panel.values, slab)).reshape(total.shape)
        return total


def _gram_product(part: Filled, columns: np.ndarray, *place: slice) -> tuple[np.ndarray]:
    area = place[0], place[1]
    observed = part.observed(area)
    if not observed.any():
        return (np.zeros((len(columns),) * 2),)
    values = np.empty((part.panel.shape[0], len(observed)), np.float32)
    for slab in part.panel.slabs(area):
        np.multiply(_rows(part.panel.values, slab), observed, out=values[slab[0]])
    return ((values @ values.T)[np.ix_(columns, columns)].astype(float),)


def _lanczos_product(
    part: Filled, columns: np.ndarray, block: np.ndarray, *place: slice
) -> tuple[np.ndarray, float]:
    area, panel = (place[0], place[1]), part.panel
    observed = part.observed(area)
    if not observed.any():
        return np.zeros(block.shape), 0.0
    basis = np.zeros((panel.shape[0], block.shape[1]), np.float32)
    basis[columns] = block
    projected = np.zeros((block.shape[1], len(observed)), np.float32)
    squares, held = np.zeros(panel.shape[0]), []
    for slab in panel.slabs(area):
        values = _rows(panel.values, slab) * observed
        projected += basis[slab[0]].T @ values
        squares[slab[0]] = np.vecdot(values, values)
        if fits_in_task(panel, area):
            held.append(values)
    again = held or (_rows(panel.values, slab) for slab in panel.slabs(area))
    product = np.vstack([values @ projected.T for values in again])
    return product[columns].astype(float), float(squares[columns].sum())


def leading_modes(job: Job, parts: Sequence[Filled], columns: np.ndarray, modes: int) -> Modes:
    """Of the matrix that has these members' pixels as rows, in these columns."""
    gram = complete.gram_suits(len(columns), modes)

    def sums(function: partial, part: Filled) -> tuple:
        places = areas(part.panel.shape, area_of_pass(part.panel, gram))
        (total,) = job.totals(function, [places])
        return total

    def multiply(block: np.ndarray) -> tuple[np.ndarray, float]:
        block = block.astype(np.float32)
        found = [sums(partial(_lanczos_product, part, columns, block), part) for part in parts]
        return np.array([each[0] for each in found]), sum(each[1] for each in found)

    if gram:
        grams = [sums(partial(_gram_product, part, columns), part)[0] for part in parts]
        return complete.from_gram(np.array(grams), modes)
    return complete.from_products(multiply, len(columns), modes, job.settings.seed)
