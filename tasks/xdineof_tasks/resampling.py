"""Taking images with gaps to other cells and other times."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from xdineof_tasks.census import without_gaps

COARSE = 0.7
"""Cells narrower than this share of a source cell are interpolated, and wider ones averaged."""
LEAST_COVER = 0.2
"""The known area, in source cells, that an average needs, so that a sliver of a neighbour gives no
value."""
MARGIN = 3
"""How far gaps are closed before interpolating: the reach of one cell, and the cubic's two."""
FALL = 0.05
"""The factor on a cell's weight with each step of distance, in closing gaps. The nearest cells
decide."""


class Positions(NamedTuple):
    """Where cells lie along one axis of a source, whose own cells are at 0, 1, 2 and so on.

    The arrays are 2-D, and of length one along an axis that they do not vary along.
    """

    centres: np.ndarray
    """The centre of each cell, or NaN if it lies beyond the source."""
    widths: np.ndarray

    def between(self, axis: int, places: np.ndarray, period: int | None) -> "Positions":
        """Interpolated at these `places` along an axis of the arrays."""
        before, after = np.floor(places).astype(int), np.ceil(places).astype(int)
        first = self.centres.take(before, axis)
        step = self.centres.take(after, axis) - first
        step = (step + period / 2) % period - period / 2 if period else step
        # Rounding keeps cells that coincide with the source's exactly on them.
        centres = (first + step * np.expand_dims(places - before, 1 - axis)).round(6)
        return Positions(centres, self.widths.take(np.rint(places).astype(int), axis))


@dataclass(frozen=True, eq=False)
class Stencil:
    """Each cell as a weighted sum along one axis of a source."""

    cells: np.ndarray
    """The source's cells that are needed, ascending. Some may lie beyond its ends."""
    first: np.ndarray
    """For each cell, the place in `cells` of its first term. The others follow, in a circle."""
    weights: np.ndarray
    """(term, row, column). They add up to one, and to zero beyond the source."""
    nearest: np.ndarray
    widths: np.ndarray

    @classmethod
    def of(cls, positions: Positions, cubic: bool, margin: int, period: int | None) -> Self:
        inside = np.isfinite(positions.centres)
        centres = np.where(inside, positions.centres, positions.centres[inside][0])
        widths = np.where(inside, np.fmax(positions.widths, 1), 1)
        if cubic:
            first = np.floor(centres) - 1
            weights = _cubic(abs(first + np.arange(4)[:, None, None] - centres))
        else:
            low, high = centres + 0.5 - widths / 2, centres + 0.5 + widths / 2
            first = np.floor(low)
            edges = first + np.arange((np.ceil(high) - first).max() + 1)[:, None, None]
            weights = np.diff(edges.clip(low, high), axis=0) / widths
        first, nearest = first.astype(np.intp), np.floor(centres + 0.5).astype(np.intp)
        cells = np.unique(first)[:, None] + np.arange(-margin, len(weights) + margin)
        if period:
            cells, first, nearest = cells % period, first % period, nearest % period
        cells = np.unique(cells)
        first, nearest = np.searchsorted(cells, first), np.searchsorted(cells, nearest)
        return cls(cells, first, (weights * inside).astype(np.float32), nearest, widths)

    def terms(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return [
            ((self.first + i) % len(self.cells), weight) for i, weight in enumerate(self.weights)
        ]

    @property
    def inside(self) -> np.ndarray:
        return np.asarray(self.weights.any(axis=0))


def _cubic(distance: np.ndarray) -> np.ndarray:
    """The Catmull-Rom kernel, which passes through the values and has no kinks."""
    near = (1.5 * distance - 2.5) * distance**2 + 1
    far = ((2.5 - 0.5 * distance) * distance - 4) * distance + 2
    return np.where(distance <= 1, near, far)


def _separable(rows: Stencil, columns: Stencil) -> bool:
    return rows.first.shape[1] == columns.first.shape[0] == 1


def _weighted(images: np.ndarray, rows: Stencil, columns: Stencil) -> np.ndarray:
    if _separable(rows, columns):
        images = np.asarray(sum(images.take(at[:, 0], 1) * weight for at, weight in rows.terms()))
        return np.asarray(sum(images.take(at[0], 2) * weight for at, weight in columns.terms()))
    across = columns.terms()
    return np.asarray(sum(images[:, y, x] * (a * b) for y, a in rows.terms() for x, b in across))


def _nearest(images: np.ndarray, rows: Stencil, columns: Stencil) -> np.ndarray:
    if _separable(rows, columns):
        return images.take(rows.nearest[:, 0], 1).take(columns.nearest[0], 2)
    return images[:, rows.nearest, columns.nearest]


def _blurred(images: np.ndarray, reach: int) -> np.ndarray:
    """The ends are joined, as suits a whole circle. Elsewhere, that touches only the margin."""
    for axis in (1, 2):
        steps = range(-reach, reach + 1)
        images = np.asarray(sum(np.roll(images, i, axis) * FALL ** abs(i) for i in steps))
    return images


def averaged(images: np.ndarray, rows: Stencil, columns: Stencil) -> np.ndarray:
    """The mean of what is known within each cell."""
    if len(rows.weights) == len(columns.weights) == 1:
        values, known = _nearest(images, rows, columns), rows.inside & columns.inside
        return values if known.all() else np.where(known, values, np.float32(np.nan))
    cover = _weighted(np.isfinite(images).astype(np.float32), rows, columns)
    cover[cover * (rows.widths * columns.widths) < LEAST_COVER] = np.nan
    return _weighted(without_gaps(images), rows, columns) / cover


def interpolated(images: np.ndarray, rows: Stencil, columns: Stencil) -> np.ndarray:
    """Smooth, and known up to one source cell into each gap, since coarse coasts hide fine sea."""
    known = np.isfinite(images)
    weights = known.astype(np.float32)
    around = _blurred(without_gaps(images), MARGIN) / np.maximum(_blurred(weights, MARGIN), 1e-20)
    values = _weighted(np.where(known, images, around), rows, columns)
    reached = _nearest(_blurred(weights, 1) > 0, rows, columns) & rows.inside & columns.inside
    return np.where(reached, values, np.float32(np.nan))
