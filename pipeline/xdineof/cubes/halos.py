"""Fields whose value at a cell depends on the cells around it."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from xdineof.cubes.fields import Field
from xdineof.cubes.regions import Region, within_grid
from xdineof.reading import Grid
from xdineof.storage.fetching import Fetch, reads_of


@dataclass(frozen=True)
class Halo:
    """A margin of so many pixels round a region. It ends at the grid's edges, unless the grid wraps
    round."""

    pixels: int
    grid_shape: tuple[int, int]
    periodic: bool

    @classmethod
    def on(cls, grid: Grid, pixels: int) -> Self:
        return cls(pixels, grid.shape, grid.periodic)

    def around(self, region: Region) -> Region:
        """The region with its halo. On a global grid its columns may run past either end."""
        times, rows, columns = region
        height, width = self.grid_shape
        left, right = columns.start - self.pixels, columns.stop + self.pixels
        return (
            times,
            slice(max(rows.start - self.pixels, 0), min(rows.stop + self.pixels, height)),
            slice(left, right) if self.periodic else slice(max(left, 0), min(right, width)),
        )

    def read(self, field: Field, window: Region) -> np.ndarray:
        """A field over what `around` gave."""
        return field.read_wrapped(window, self.grid_shape[1])

    def reads(self, source: Any, window: Region) -> Iterator[Fetch]:
        for part in within_grid(window, self.grid_shape[1]):
            yield from reads_of(source, part)


def without_halo(values: np.ndarray, window: Region, region: Region) -> np.ndarray:
    """The part of (..., row, column) values over a `window` that lies in `region`."""
    rows, columns = (
        slice(inner.start - outer.start, inner.stop - outer.start)
        for inner, outer in zip(region[1:], window[1:], strict=True)
    )
    return values[..., rows, columns]


@dataclass(frozen=True, eq=False)
class HaloField(Field):
    """A field that is computed over each region with its halo, and so has no seam where a grid
    wraps."""

    halo: Halo

    @abstractmethod
    def sources(self) -> Sequence[Field]:
        """The fields that `compute` reads."""

    @abstractmethod
    def compute(self, window: Region) -> np.ndarray:
        """Compute the field over a region with its halo, reading other fields with `halo.read`."""

    def read(self, region: Region) -> np.ndarray:
        window = self.halo.around(region)
        return without_halo(self.compute(window), window, region)

    def read_wrapped(self, region: Region, columns: int) -> np.ndarray:
        return self.read(region)

    def reads(self, region: Region) -> Iterator[Fetch]:
        for source in self.sources():
            yield from self.halo.reads(source, self.halo.around(region))
