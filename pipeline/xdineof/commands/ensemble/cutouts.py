"""The images and cells of a stored variable that a command is asked for."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xdineof.cubes.regions import Region
from xdineof.errors import InputError
from xdineof.output.canonical import Canonical

Box = tuple[float, float, float, float]


class SharedCells(NamedTuple):
    """The cells that a part and a patch have in common, as indices along each axis of both."""

    in_part: tuple[np.ndarray, ...]
    in_patch: tuple[np.ndarray, ...]


@dataclass(frozen=True, eq=False)
class Cutout:
    """Canonical indices, in the order in which the store has them."""

    images: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    width: int
    """The number of columns of the whole grid."""

    @classmethod
    def of(
        cls, variable: Canonical, bbox: Box | None, start: str | None = None, end: str | None = None
    ) -> "Cutout":
        grid, time = variable.grid, variable.time
        first = time.day_of(start) if start else -np.inf
        last = time.day_of(end, end=True) if end else np.inf
        if not len(images := np.flatnonzero((time.days >= first) & (time.days <= last))):
            raise InputError(
                f"no image of {variable.name} lies from --start to --end; its images run from "
                f"{time.label(0)} to {time.label(len(time) - 1)}"
            )
        rows, columns = np.argsort(grid.rows), np.argsort(grid.columns)
        if bbox:
            cropped = grid.crop(bbox)
            kept = (cropped.subgrid.rows, cropped.subgrid.columns)[
                :: 1 if cropped.dims == grid.dims else -1
            ]
            rows, columns = rows[np.sort(kept[0])], columns[np.sort(kept[1])]
        return cls(images, rows, columns, grid.shape[1])

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.images), len(self.rows), len(self.columns)

    def indexers(self, variable: Canonical) -> dict[str, np.ndarray]:
        """Return the positions in the store, by the names of the grid's dimensions."""
        grid = variable.grid
        positions = grid.rows[self.rows], grid.columns[self.columns]
        return dict(zip(grid.dims, positions[-len(grid.dims) :], strict=True))

    def within(self, region: Region) -> "Cutout":
        times, rows, columns = region
        return Cutout(self.images[times], self.rows[rows], self.columns[columns], self.width)

    def along(self, axis: int, span: slice) -> tuple[np.ndarray, np.ndarray]:
        """Return where a span of canonical indices meets an axis, counted in the part and in it."""
        offsets = (self.images, self.rows, self.columns)[axis] - span.start
        offsets = offsets % self.width if axis == 2 else offsets
        inside = np.flatnonzero((offsets >= 0) & (offsets < span.stop - span.start))
        return inside, offsets[inside]

    def overlap(self, patch: Region) -> SharedCells:
        return SharedCells(
            *zip(*(self.along(axis, span) for axis, span in enumerate(patch)), strict=True)
        )
