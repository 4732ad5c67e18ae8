"""Reading another field on a record's grid and at its times."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from math import ceil
from typing import Self

import numpy as np

from xdineof.cubes.fields import Field, reads_at
from xdineof.cubes.plan import Layout, intake_shape
from xdineof.cubes.regions import Region, Shape, extent, indices_of, read_at, runs, spans
from xdineof.execution.job import Array, Job
from xdineof.reading import Grid
from xdineof.reading.grid.placing import Pair, Placing
from xdineof.reading.time.pairing import Pairing
from xdineof.storage.fetching import Fetch
from xdineof_tasks import resampling
from xdineof_tasks.census import without_gaps
from xdineof_tasks.resampling import Positions, Stencil

BYTES_PER_CELL = 64
"""The memory for each cell of the source or of the result, whichever has more, with temporaries."""
BYTES_PER_STENCIL_CELL = 400
"""For each cell, where rows and columns cannot be treated apart."""
FEWEST_CELLS = 65_536
POSITION_CHUNKS = (2, 64, 64)
HALF = 0.499


def cells_at_once(layout: Layout) -> int:
    return max(layout.task_bytes // 2 // BYTES_PER_CELL, FEWEST_CELLS)


@dataclass(frozen=True, eq=False)
class _Axis:
    """Where the record's cells lie along the source's rows or columns."""

    positions: Array
    """(2, row, column), as in `Positions`."""
    nodes: Pair | None
    size: int
    period: int | None
    width: float
    """The width of a typical cell of the record, in cells of the source."""

    @classmethod
    def of(cls, job: Job, placing: Placing, grid: Grid, axis: int) -> Self:
        along_axis, size = (placing.rows, placing.columns)[axis], grid.shape[axis]
        positions, width = (
            np.stack(along_axis),
            np.median(along_axis.widths[np.isfinite(along_axis.centres)]),
        )
        if min(along_axis.centres.shape) > 1:
            positions = job.share(positions, POSITION_CHUNKS)
        period = size if axis and grid.periodic else None
        return cls(positions, placing.nodes, size, period, float(width))

    @property
    def coarse(self) -> bool:
        return self.width < resampling.COARSE

    def _positions(self, area: tuple[slice, slice]) -> Positions:
        if self.nodes is None:
            sizes = zip(area, self.positions.shape[1:], strict=True)
            return Positions(*self.positions[:, *(a if n > 1 else slice(1) for a, n in sizes)])
        y, x = (
            np.interp(indices_of(part), nodes, np.arange(len(nodes)))
            for part, nodes in zip(area, self.nodes, strict=True)
        )
        rows, columns = (
            slice(int(among_nodes[0]), ceil(among_nodes[-1]) + 1) for among_nodes in (y, x)
        )
        along_rows = Positions(*self.positions[:, rows, columns]).between(
            0, y - rows.start, self.period
        )
        return along_rows.between(1, x - columns.start, self.period)

    def stencil(self, area: tuple[slice, slice], margin: int) -> Stencil | None:
        positions = self._positions(area)
        if np.isnan(positions.centres).all():
            return None
        return Stencil.of(positions, self.coarse, margin, self.period)


@dataclass(frozen=True, eq=False)
class Resampled(Field):
    """Another field on a record's grid and times. A region reads only what it needs of the source,
    a bounded piece at a time."""

    source: Field
    rows: _Axis
    columns: _Axis
    pairing: Pairing
    cells: int

    @classmethod
    def of(
        cls, job: Job, layout: Layout, source: Field, grid: Grid, placing: Placing, pairing: Pairing
    ) -> Self:
        """`grid` is the source's, and `layout` the record's."""
        rows, columns = (_Axis.of(job, placing, grid, axis) for axis in (0, 1))
        return cls(source, rows, columns, pairing, cells_at_once(layout))

    def task_shape(self, layout: Layout, source_chunks: Shape) -> Shape:
        """Whole staged chunks that span one of the source's, so that few tasks decode it."""
        images = len(self.pairing.images()) / max(int(self.pairing.paired.sum()), 1)
        widths = images, self.rows.width, self.columns.width
        t, y, x = (ceil(n / max(w, 1e-3)) for n, w in zip(source_chunks, widths, strict=True))
        return intake_shape(layout.shape, (t, y, x), layout.chunks, 2 * self.cells)

    def read(self, region: Region) -> np.ndarray:
        result = np.full(extent(region), np.nan, np.float32)
        images = self.pairing.images(region[0])
        for area, rows, columns in self._pieces(region[1:]) if len(images) else ():
            y, x = (
                slice(part.start - whole.start, part.stop - whole.start)
                for part, whole in zip(area, region[1:], strict=True)
            )
            self._fill(result[:, y, x], region[0], images, rows, columns)
        return result

    def reads(self, region: Region) -> Iterator[Fetch]:
        images = self.pairing.images(region[0])
        for _, rows, columns in self._pieces(region[1:]) if len(images) else ():
            y, x = (
                stencil.cells[(stencil.cells >= 0) & (stencil.cells < axis.size)]
                for stencil, axis in ((rows, self.rows), (columns, self.columns))
            )
            for (_, along_y), (_, along_x) in product(runs(np.unique(y)), runs(np.unique(x))):
                yield from reads_at(self.source, images, (region[0], along_y, along_x))

    def _pieces(
        self, area: tuple[slice, slice]
    ) -> Iterator[tuple[tuple[slice, slice], Stencil, Stencil]]:
        height, width = extent(area)
        curved = min(self.rows.positions.shape[1:]) > 1 or min(self.columns.positions.shape[1:]) > 1
        if not curved or height * width * BYTES_PER_STENCIL_CELL <= self.cells * BYTES_PER_CELL:
            margin = resampling.MARGIN * (self.rows.coarse or self.columns.coarse)
            rows, columns = self.rows.stencil(area, margin), self.columns.stencil(area, margin)
            if rows is None or columns is None:
                return
            if len(rows.cells) * len(columns.cells) <= self.cells or height * width == 1:
                yield area, rows, columns
                return
        longer = area[width > height]
        for half in spans(longer.stop, -(-max(height, width) // 2), longer.start):
            yield from self._pieces((area[0], half) if width > height else (half, area[1]))

    def _fill(
        self, target: np.ndarray, times: slice, images: np.ndarray, rows: Stencil, columns: Stencil
    ) -> None:
        coarse = self.rows.coarse or self.columns.coarse
        regrid = resampling.interpolated if coarse else resampling.averaged
        single = (self.pairing.stop - self.pairing.first)[times].max() == 1
        total, known = np.zeros((2, 0 if single else len(target), *target.shape[1:]), np.float32)
        largest = max(len(rows.cells) * len(columns.cells), target[0].size)
        for batch in spans(len(images), max(self.cells // largest, 1)):
            regridded = regrid(self._window(images[batch], rows, columns), rows, columns)
            for image, values in zip(images[batch], regridded, strict=True):
                weights = self.pairing.weights(times, image)
                for t in np.flatnonzero(weights):
                    if single:
                        target[t] = values
                    else:
                        total[t] += weights[t] * without_gaps(values)
                        known[t] += weights[t] * np.isfinite(values)
        if not single:
            np.divide(total, known, out=target, where=known >= HALF)

    def _window(self, images: np.ndarray, rows: Stencil, columns: Stencil) -> np.ndarray:
        y = slice(*np.searchsorted(rows.cells, [0, self.rows.size]))
        x = slice(*np.searchsorted(columns.cells, [0, self.columns.size]))
        window = np.full((len(images), len(rows.cells), len(columns.cells)), np.nan, np.float32)
        if window[:, y, x].size:
            window[:, y, x] = read_at(self.source.read, images, rows.cells[y], columns.cells[x])
        return window
