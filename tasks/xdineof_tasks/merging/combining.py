"""Merge the scenes of one time step, one source after another."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xdineof_tasks.merging import corrections, screening
from xdineof_tasks.merging.calibration import SlowFields, Traits
from xdineof_tasks.merging.corrections import Correction
from xdineof_tasks.merging.overlaps import NARROW, Boxes
from xdineof_tasks.merging.scenes import CellImage, Scene, WeightedMean, Window

EVEN_SPREAD = (0.6180339887, 0.7548776662, 0.5698402910)
"""The fractions of multiples of these numbers spread evenly in time, and over rows and columns."""


class Merged(NamedTuple):
    image: CellImage
    repeated: np.ndarray
    """True in the cells that only repeat a wide pixel, for which another cell stands."""
    biases: np.ndarray
    """(source, box): what was taken off each source on average, or NaN where it has no value."""


@dataclass(frozen=True, eq=False)
class Combiner:
    boxes: Boxes
    traits: Traits
    chosen: Mapping[int, Correction]
    """By source. The first of the order is never corrected."""

    def _images(self, scene: Scene, slow: SlowFields) -> tuple[CellImage, CellImage]:
        """Return a scene as it is, and without its slow bias."""
        image = CellImage.of(scene.cells, self.traits.noise[scene.source])
        if not slow.bias[scene.source].any():
            return image, image
        bias, variance = (self.boxes.interpolated(f[scene.source], image.window) for f in slow[:2])
        return image, replace(image, values=image.values - bias, variance=image.variance + variance)

    def _screened(
        self, scenes: Sequence[Scene], slow: SlowFields, earlier: CellImage | None = None
    ) -> dict[int, list[tuple[CellImage, CellImage]]]:
        """Return the `_images` of each source, with the contradicted values left out."""
        by_source: dict[int, list[tuple[CellImage, CellImage]]] = {}
        for scene in scenes:
            if not self.chosen.get(scene.source, Correction()).is_noise:
                by_source.setdefault(scene.source, []).append(self._images(scene, slow))
        if len(by_source) + bool(earlier) < 2:
            return by_source
        others = WeightedMean(self.boxes.grid_shape)
        unbiased = [image for pairs in by_source.values() for _, image in pairs]
        for image in filter(None, (*unbiased, earlier)):
            others.add(image)
        screened: dict[int, list[tuple[CellImage, CellImage]]] = {}
        for source, pairs in by_source.items():
            for _, image in pairs:
                others.add(image, -1)
            for as_read, image in pairs:
                wild = screening.contradicted(image, others, self.traits.disagreement[source])
                kept = replace(image, values=np.where(wild, np.nan, image.values))
                screened.setdefault(source, []).append((as_read, kept))
            for _, image in pairs:
                others.add(image)
        return screened

    def _add(
        self,
        mean: WeightedMean,
        source: int,
        pairs: list[tuple[CellImage, CellImage]],
        slow: SlowFields,
    ) -> np.ndarray:
        """Match a source's scenes to the `mean` and add them. Return their bias in each box."""
        images = [image for _, image in pairs]
        if source in self.chosen:
            images = [
                corrections.corrected(
                    *self._matching(image, mean, source, slow), self.chosen[source]
                )
                for image in images
            ]
        sums, cells = np.zeros((2, self.boxes.count))
        for (as_read, _), image in zip(pairs, images, strict=True):
            mean.add(image)
            bias, counts = self.boxes.means(as_read.values - image.values, image.window)
            sums, cells = sums + bias * counts, cells + counts
        return sums / np.where(cells > 0, cells, np.nan)

    def _matching(
        self, image: CellImage, anchor: WeightedMean, source: int, slow: SlowFields
    ) -> tuple[CellImage, CellImage, np.ndarray, float]:
        usual = self.boxes.interpolated(slow.usual[source], image.window)
        return image, anchor.within(image.window), usual, self.traits.offset_variance[source]

    def merge(
        self, scenes: Sequence[Scene], slow: SlowFields, step: int, earlier: CellImage | None = None
    ) -> Merged:
        """The scenes may be added to an `earlier` merge of the same time step."""
        mean, by_source = WeightedMean(self.boxes.grid_shape), self._screened(scenes, slow, earlier)
        if earlier:
            mean.add(earlier)
        biases = np.full(slow.bias.shape, np.nan, np.float32)
        for source in self.traits.order:
            biases[source] = self._add(mean, source, by_source.get(source, []), slow)
        image, share = mean.whole(), mean.independent_share()
        repeated = self._repeated(share, image.window, step)
        return Merged(replace(image, variance=image.variance * share), repeated, biases)

    def _repeated(self, share: np.ndarray, window: Window, step: int) -> np.ndarray:
        """Leave about one cell of each wide pixel, and another one in every time step.

        An analysis would take the likeness of a pixel's cells for a lack of noise. Where no narrow
        pixels show the sea, all cells stay, or those that were never left would pass for land.
        """
        rows, columns = np.ogrid[window]
        draws = (EVEN_SPREAD[0] * step % 1 + EVEN_SPREAD[1] * rows + EVEN_SPREAD[2] * columns) % 1
        finely_seen = self.boxes.interpolated(self.traits.finely_seen, window) > 0.5
        return np.asarray((share < NARROW) & (draws >= share) & finely_seen)

    def trial(
        self, scenes: Sequence[Scene], slow: SlowFields, source: int, step: int
    ) -> np.ndarray:
        """Try a source on hidden values of those before it, whose corrections are chosen."""
        anchor, by_source = WeightedMean(self.boxes.grid_shape), self._screened(scenes, slow)
        for before in self.traits.order[: self.traits.order.index(source)]:
            self._add(anchor, before, by_source.get(before, []), slow)
        sums = np.zeros(corrections.TRIAL_SHAPE)
        for _, image in by_source.get(source, []):
            squares = corrections.chessboard(image, self.boxes.grid_shape, step)
            sums += corrections.trial(*self._matching(image, anchor, source, slow), squares)
        return sums
