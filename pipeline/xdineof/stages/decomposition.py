"""The EOFs of complete fields, from Gram or block Lanczos passes over every pixel.

A task takes all images of one area. Only sums over its pixels leave it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from xdineof.cubes.fields import Field
from xdineof.cubes.matrix import Panel
from xdineof.cubes.regions import Region, Shape, areas, extent
from xdineof.execution.job import Array, Job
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
class Rows:
    """One member's rows of the matrix."""

    panel: Panel
    usable: Field
    """The pixels that take part."""
    loadings: Field | None = None
    """(mode, row, column). With the (image, mode) `amplitudes` they fill the panel's gaps."""
    amplitudes: np.ndarray | None = None

    def taking_part(self, place: tuple[slice, slice]) -> np.ndarray:
        return self.usable.read((slice(0, 1), *place)).ravel()

    def slabs(self, place: tuple[slice, slice]) -> Iterator[tuple[slice, np.ndarray]]:
        """An area as (image, pixel) slabs, with their places in time."""
        if self.loadings is None or self.amplitudes is None:
            yield from ((s[0], _rows(self.panel.values, s)) for s in self.panel.slabs(place))
            return
        modes = self.amplitudes.shape[1]
        loadings = self.loadings.read((slice(0, modes), *place)).reshape(modes, -1)
        for slab in self.panel.slabs(place):
            filled = np.dot(self.amplitudes[slab[0]], loadings)
            values = self.panel.values.read(slab).reshape(filled.shape)
            np.copyto(filled, values, where=~np.isnan(values))
            yield slab[0], filled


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


def _gram_product(part: Rows, columns: np.ndarray, *place: slice) -> tuple[np.ndarray]:
    area = place[0], place[1]
    usable = part.taking_part(area)
    if not usable.any():
        return (np.zeros((len(columns),) * 2),)
    matrix = np.empty((part.panel.shape[0], len(usable)), np.float32)
    for times, values in part.slabs(area):
        np.multiply(values, usable, out=matrix[times])
    return ((matrix @ matrix.T)[np.ix_(columns, columns)].astype(float),)


def _lanczos_product(
    part: Rows, columns: np.ndarray, block: np.ndarray, target: Array | None, *place: slice
) -> tuple[np.ndarray, float]:
    area, images = (place[0], place[1]), part.panel.shape[0]
    usable = part.taking_part(area)
    basis = np.zeros((images, block.shape[1]), np.float32)
    basis[columns] = block
    projected = np.zeros((block.shape[1], len(usable)), np.float32)
    product, squares = np.zeros(basis.shape), np.zeros(len(usable))
    if usable.any():
        held = list(part.slabs(area)) if fits_in_task(part.panel, area) else None
        for times, values in held or part.slabs(area):
            projected += basis[times].T @ values
            if target is None:
                own = values if len(columns) == images else values[basis[times].any(axis=1)]
                squares += np.einsum("tp,tp->p", own, own)
        projected *= usable
        for times, values in held or part.slabs(area):
            product[times] = values @ projected.T
    if target is not None:
        target[:, *area] = projected.reshape(-1, *extent(area))
    return product[columns], float(squares @ usable)


def multiply(
    job: Job,
    parts: Sequence[Rows],
    columns: np.ndarray,
    block: np.ndarray,
    targets: Sequence[Array] | None = None,
) -> tuple[np.ndarray, float]:
    """One pass: each member's part of X.T @ X @ `block`.

    X @ `block` goes to the `targets`. Without them, the sum of the squares of X is taken too.
    """
    found: list[tuple] = []
    for index, part in enumerate(parts):
        target = targets[index] if targets else None
        function = partial(_lanczos_product, part, columns, block.astype(np.float32), target)
        places = areas(part.panel.shape, area_of_pass(part.panel))
        found.extend(job.totals(function, [places], staged=bool(targets)))
    return np.array([each[0] for each in found]), sum(each[1] for each in found)


def leading_modes(job: Job, parts: Sequence[Rows], columns: np.ndarray, modes: int) -> Modes:
    """Of the matrix that has these members' pixels as rows, in these columns."""
    if not complete.gram_suits(len(columns), modes):
        one_pass = partial(multiply, job, parts, columns)
        return complete.from_products(one_pass, len(columns), modes, job.settings.seed)
    grams: list[tuple] = []
    for part in parts:
        places = areas(part.panel.shape, area_of_pass(part.panel, held=True))
        grams.extend(job.totals(partial(_gram_product, part, columns), [places]))
    return complete.from_gram(np.array([each[0] for each in grams]), modes)
