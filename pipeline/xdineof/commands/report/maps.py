"""The maps of one variable, from a sample of its images and cells."""

from dataclasses import dataclass

import numpy as np

from xdineof.commands.report.canvas import Canvas
from xdineof.commands.report.colours import BLANK, DIVERGING, Scale
from xdineof.conventions import flag_values
from xdineof.cubes.regions import indices_of, spans
from xdineof.output.canonical import Canonical
from xdineof.output.variables import EOF, FLAG

BLOCK_CELLS = 4_000_000


@dataclass(frozen=True, eq=False)
class Coverage:
    """Counted on the cells that the maps show, in every image."""

    land: np.ndarray
    per_image: np.ndarray
    """The observed share of the domain."""
    per_cell: np.ndarray
    """The share of the images that observed each cell."""
    rejected: float
    """The share of observations that screening rejected."""


@dataclass(frozen=True, eq=False)
class Mapper:
    variable: Canonical
    canvas: Canvas

    def read(self, path: str, first: np.ndarray) -> np.ndarray:
        return self.variable.read(path, first, self.canvas.rows, self.canvas.columns)

    def picture(self, scale: Scale, values: np.ndarray, land: np.ndarray) -> str:
        return scale.png(self.canvas.draw(scale.levels(values, land), BLANK))

    def coverage(self) -> Coverage:
        images, depth = len(self.variable.time), self.variable.chunks[0]
        shape = len(self.canvas.rows), len(self.canvas.columns)
        step = depth * max(BLOCK_CELLS // (depth * shape[0] * shape[1]), 1)
        per_image, per_cell, rejected = np.zeros(images), np.zeros(shape), 0
        for span in spans(images, step):
            flags = self.read(FLAG.path(self.variable.name), indices_of(span))
            seen = (flags == flag_values.OBSERVED) | (flags == flag_values.OUTLIER)
            per_image[span] = np.count_nonzero(seen, axis=(1, 2))
            per_cell += np.count_nonzero(seen, axis=0)
            rejected += int(np.count_nonzero(flags == flag_values.OUTLIER))
        land = flags[-1] == flag_values.LAND
        sea = max(int(np.count_nonzero(~land)), 1)
        return Coverage(land, per_image / sea, per_cell / images, rejected / max(per_cell.sum(), 1))

    def eofs(self, count: int, land: np.ndarray) -> list[str]:
        patterns = self.read(EOF.path(self.variable.name), np.arange(count))
        return [self.picture(Scale.fitted(each, DIVERGING), each, land) for each in patterns]
