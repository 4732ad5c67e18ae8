"""The EOFs of complete fields, from Gram or block Lanczos passes over every pixel, or a sketch.

In those passes a task takes all images of one area, and only sums over its pixels leave it. A long
record with few areas is sketched instead, since a sketch can be made one block at a time.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from xdineof.cubes.fields import Field
from xdineof.cubes.matrix import Panel
from xdineof.cubes.reads import Layers, with_reads
from xdineof.cubes.regions import (
    Region,
    Shape,
    areas,
    count_regions,
    extent,
    indices_of,
    slabs,
    spans,
)
from xdineof.execution.job import Array, Job
from xdineof.stages import periods
from xdineof.stages.periods import Place
from xdineof.storage.fetching import Declared, Fetch
from xdineof_tasks.eof import complete, sketch
from xdineof_tasks.eof.complete import Modes

HELD_BLOCKS = 8
"""How many blocks of values a task may keep, so as not to read them twice."""
SKETCHED_PIXELS = 1024**2
"""A larger grid has areas enough for Lanczos passes, and is never sketched."""
MOST_PIECES = 4
"""The most pieces that a block's area is cut into. Each reads all of the block's chunks, so more
would cost more than they save."""


def sketch_bytes(shape: Shape, modes: int) -> int:
    """Return the size of the sketch that the client holds of a cube, if it needs one."""
    images, rows, columns = shape
    if complete.gram_suits(images, modes) or rows * columns > SKETCHED_PIXELS:
        return 0
    return 4 * images * min(sketch.width(modes), rows * columns)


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

    def declared(self, function: Callable[..., tuple]) -> Declared:
        """A function whose calls read these rows, each in one region or area."""
        loadings = (
            None if self.amplitudes is None else Layers(self.loadings, self.amplitudes.shape[1])
        )
        return with_reads(function, self.panel, self.usable, loadings, self.panel.values)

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


def _project(panel: Panel, matrix: np.ndarray, period: slice, place: Place) -> tuple[np.ndarray]:
    total = np.zeros((matrix.shape[1], *extent(place)), np.float32)
    for slab in panel.slabs(place, period=period):
        total += np.dot(matrix[slab[0]].T, _rows(panel.values, slab)).reshape(total.shape)
    return (total,)


def _store(target: Array, place: Place, maps: np.ndarray) -> None:
    target[:, *place] = maps


def project(job: Job, panel: Panel, matrix: np.ndarray, area: Shape) -> Array:
    """(mode, row, column): every pixel's series times an (image, mode) matrix."""
    modes, places = matrix.shape[1], areas(panel.shape, area)
    target = job.array((modes, *panel.shape[1:]), (modes, *area[1:]))
    periods.add_up(
        job,
        with_reads(partial(_project, panel, matrix.astype(np.float32)), panel, panel.values),
        partial(_store, target),
        periods.divide(panel.shape[0], panel.block[0], len(places), modes),
        places,
    )
    return target


@dataclass(frozen=True, eq=False)
class Projected(Field):
    """The maps of `project`, worked out by the task that reads them."""

    panel: Panel
    matrix: np.ndarray

    def read(self, region: Region) -> np.ndarray:
        matrix = self.matrix[:, region[0]].astype(np.float32)
        return _project(self.panel, matrix, slice(0, len(matrix)), region[1:])[0]

    def reads(self, region: Region) -> Iterator[Fetch]:
        for slab in self.panel.slabs(region[1:]):
            yield from self.panel.values.reads(slab)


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
                fitted = values if len(columns) == images else values[basis[times].any(axis=1)]
                squares += np.einsum("tp,tp->p", fitted, fitted)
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
    totals: list[tuple] = []
    for index, part in enumerate(parts):
        target = targets[index] if targets else None
        function = partial(_lanczos_product, part, columns, block.astype(np.float32), target)
        places = areas(part.panel.shape, area_of_pass(part.panel))
        totals.extend(job.totals(part.declared(function), [places], staged=bool(targets)))
    return np.array([each[0] for each in totals]), sum(each[1] for each in totals)


def _sketch(part: Rows, fold: int, seed: int, region: Region) -> tuple[list[np.ndarray]]:
    usable = np.flatnonzero(part.taking_part(region[1:]))
    if not len(usable):
        return ([np.zeros((extent(region)[0], 0), np.float32)],)
    rows, columns = map(indices_of, region[1:])
    pixels = np.add.outer(rows * part.panel.shape[2], columns).ravel()[usable]
    return ([sketch.folded(_rows(part.panel.values, region).take(usable, 1), pixels, fold, seed)],)


def _sketch_of(job: Job, part: Rows, columns: np.ndarray, pixels: int, modes: int) -> np.ndarray:
    """(column, sum of pixels): a member's sketch, from one task for each block."""
    shape, block = part.panel.shape, part.panel.block
    fold = max(-(-pixels // sketch.width(modes)), 1)
    strips = job.totals(
        part.declared(partial(_sketch, part, fold, job.settings.seed)), slabs(shape, block)
    )
    # The strips are put in place as they come, so that the client holds the sketch only once.
    whole = np.empty((0, 0), np.float32)
    for times, (pieces,) in zip(spans(shape[0], block[0]), strips, strict=True):
        strip = np.hstack(pieces)
        if not times.start:
            whole = np.empty((len(columns), strip.shape[1]), np.float32)
        first, stop = np.searchsorted(columns, [times.start, times.stop])
        whole[first:stop] = strip[columns[first:stop] - times.start]
    return whole


def leading_modes(
    job: Job, parts: Sequence[Rows], columns: np.ndarray, modes: int, pixels: Sequence[int]
) -> Modes:
    """Find the leading modes of the matrix that has these members' pixels as rows, in these
    columns.

    `pixels` says how many of each member's take part.
    """
    if not complete.gram_suits(len(columns), modes):
        tasks = max(count_regions(part.panel.shape[1:], part.panel.block[1:]) for part in parts)
        if tasks >= periods.ENOUGH_AREAS:
            one_pass = partial(multiply, job, parts, columns)
            return complete.from_products(one_pass, len(columns), modes, job.settings.seed)
        sketches = [
            _sketch_of(job, part, columns, count, modes)
            for part, count in zip(parts, pixels, strict=True)
        ]
        return sketch.leading_modes(sketches, modes, job.settings.seed)
    grams: list[tuple] = []
    for part in parts:
        places = areas(part.panel.shape, area_of_pass(part.panel, held=True))
        grams.extend(job.totals(part.declared(partial(_gram_product, part, columns)), [places]))
    return complete.from_gram(np.array([each[0] for each in grams]), modes)
