"""Another tool's fill, as any gridded file, read as validation reads a run."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xdineof.cubes.regions import read_at
from xdineof.output.filled import Filled
from xdineof.reading import Grid, Series, TimeAxis
from xdineof.storage.retry import retrying


@dataclass(frozen=True, eq=False)
class OtherFill:
    """Another tool's fill. It has no errors or flags, so every layer reads as its values."""

    series: Series
    place: str

    @property
    def time(self) -> TimeAxis:
        return self.series.time

    @property
    def grid(self) -> Grid:
        return self.series.grid

    @property
    def units(self) -> str:
        return str(self.series.attrs.get("units", ""))

    def block(self, layer: str, indices: Sequence[np.ndarray]) -> np.ndarray:
        return read_cells(self.series, indices)

    def blocks(self, indices: Sequence[np.ndarray]) -> list[np.ndarray]:
        return [indices[0]]

    def pick(self, layer: str, indices: Sequence[np.ndarray]) -> np.ndarray:
        values = np.empty(len(indices[0]))
        for image in np.unique(indices[0]):
            in_image = indices[0] == image
            (rows, y), (columns, x) = (
                np.unique(i[in_image], return_inverse=True) for i in indices[1:]
            )
            values[in_image] = self.block(layer, [np.array([image]), rows, columns])[0, y, x]
        return values


Run = Filled | OtherFill


def read_cells(series: Series, indices: Sequence[np.ndarray]) -> np.ndarray:
    """Read every combination of these images, rows and columns."""
    return read_at(lambda area: retrying(series.values.__getitem__, area), *indices)
