"""What each source shows in a time step, and how it differs from the others, in a few boxes.

These summaries are small enough to keep for a whole record. Biases and noise are fitted to them,
so a later run needs no earlier file.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from xdineof_tasks.lattice import node_shares
from xdineof_tasks.merging.scenes import (
    CellImage,
    Scene,
    WeightedMean,
    Window,
    remaining_share,
    robust_std,
)

MOST_BOXES, LEAST_BOX_CELLS = 12, 8
"""Along each axis of the grid."""
NARROW = 0.5
"""A cell that holds this share of a pixel or more is an observation of its own."""
WILD = 5.0
"""A value so many standard deviations from the rest is left out."""


@dataclass(frozen=True)
class Boxes:
    """The grid cut into a few rows and columns of boxes."""

    grid_shape: tuple[int, int]
    periodic: bool

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = (min(-(-size // LEAST_BOX_CELLS), MOST_BOXES) for size in self.grid_shape)
        return rows, columns

    @property
    def count(self) -> int:
        return self.shape[0] * self.shape[1]

    def means(self, values: np.ndarray, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean of a window's finite values in each box, or zero, and their number."""
        rows, columns = (
            np.arange(part.start, part.stop) * boxes // size
            for part, boxes, size in zip(window, self.shape, self.grid_shape, strict=True)
        )
        seen = np.isfinite(values)
        box = (rows[:, None] * self.shape[1] + columns)[seen]
        counts = np.bincount(box, minlength=self.count)
        return np.bincount(box, values[seen], self.count) / np.maximum(counts, 1), counts

    def interpolated(self, at_boxes: np.ndarray, window: Window) -> np.ndarray:
        """Interpolate values from the middles of the boxes to the cells of a window."""
        rows, columns = (
            node_shares((np.arange(part.start, part.stop) + 0.5) / size, boxes, periodic)
            for part, size, boxes, periodic in zip(
                window, self.grid_shape, self.shape, (False, self.periodic), strict=True
            )
        )
        return np.asarray(rows @ at_boxes.reshape(self.shape) @ columns.T, np.float32)

    def correlations(self, length: float) -> np.ndarray:
        """Return the Gaussian correlation of every two boxes, for a `length` in boxes."""
        rows, columns = np.indices(self.shape).reshape(2, -1)
        across = np.subtract.outer(columns, columns).astype(float)
        if self.periodic:
            across = self.shape[1] / np.pi * np.sin(np.pi * across / self.shape[1])
        return np.exp(-(np.subtract.outer(rows, rows) ** 2 + across**2) / (2 * length**2))


def pairs_of(sources: int) -> list[tuple[int, int]]:
    return list(combinations(range(sources), 2))


class StepSummary(NamedTuple):
    """Of one time step. Those of a record are stacked along a first axis."""

    means: np.ndarray
    """(source, box)."""
    counts: np.ndarray
    """(source, box): the cells that are observed."""
    noise: np.ndarray
    """(source, 2): a sum that estimates the noise variance of a pixel, and its count."""
    noise_share: np.ndarray
    """(source): the share of a pixel's noise variance that remains in a cell, on average."""
    cover: np.ndarray
    """(source): the share of a pixel that a cell holds, on average, and 1 for narrow pixels."""
    scenes: np.ndarray
    """(source): the number of its scenes, where a small one counts as a part of one."""
    differences: np.ndarray
    """(pair, box): the mean of the first source less the second, in the cells that both observe."""
    overlap: np.ndarray
    """(pair, box): the number of those cells."""
    scatter: np.ndarray
    """(pair): the variance of the difference among all those cells."""

    @classmethod
    def empty(cls, sources: int, boxes: Boxes, *steps: int) -> "StepSummary":
        pairs = len(pairs_of(sources))
        of_sources = [
            (sources, boxes.count),
            (sources, boxes.count),
            (sources, 2),
            *[(sources,)] * 3,
        ]
        shapes = [*of_sources, (pairs, boxes.count), (pairs, boxes.count), (pairs,)]
        return cls(*(np.zeros((*steps, *shape), np.float32) for shape in shapes))


def without_wild(values: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the values with NaN for the wild ones, and the variance of the rest."""
    known = values[np.isfinite(values)]
    if len(known) < 2:
        return values, 0.0
    middle = np.median(known)
    spread = robust_std(known - middle)
    values = np.where(np.abs(values - middle) <= WILD * spread + 1e-6 * abs(middle), values, np.nan)
    return values, float(np.nanvar(values, dtype=float, ddof=int(np.isfinite(values).sum() > 1)))


def summarise(scenes: Sequence[Scene], sources: int, boxes: Boxes) -> StepSummary:
    summary, layers = StepSummary.empty(sources, boxes), {}
    for source in sorted({scene.source for scene in scenes}):
        of_source = [scene for scene in scenes if scene.source == source]
        for scene in of_source:
            declared = scene.cells.declared[np.isfinite(scene.cells.declared)]
            measured = scene.noise_squares, scene.noise_count
            summary.noise[source] += (declared.sum(), len(declared)) if len(declared) else measured
        counts = np.concatenate([scene.cells.counts for scene in of_source])
        summary.noise_share[source] = remaining_share(counts).mean()
        summary.cover[source] = np.minimum(counts, 1).mean()
        sizes = np.array([len(scene.cells.values) for scene in of_source], float)
        summary.scenes[source] = sizes.sum() ** 2 / np.sum(sizes**2)
        mean = WeightedMean(boxes.grid_shape)
        for scene in of_source:
            mean.add(CellImage.of(scene.cells, 1.0))
        layer = layers[source] = mean.whole()
        summary.means[source], summary.counts[source] = boxes.means(
            without_wild(layer.values)[0], layer.window
        )
    for pair, (first, second) in enumerate(pairs_of(sources)):
        if first in layers and second in layers:
            difference, summary.scatter[pair] = without_wild(
                layers[first].values - layers[second].values
            )
            summary.differences[pair], summary.overlap[pair] = boxes.means(
                difference, layers[first].window
            )
    return summary
