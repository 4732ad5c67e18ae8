"""Fields whose images are made of other images."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from xdineof.cubes.fields import Field, reads_at
from xdineof.cubes.regions import Region, extent, spans
from xdineof.storage.fetching import Fetch

if TYPE_CHECKING:
    from scipy.sparse import csr_array

SLAB_IMAGES = 32
"""A sum reads so many of its images at a time."""


@dataclass(frozen=True, eq=False)
class ImageSums(Field):
    """Each image is a weighted sum of the images of another field."""

    source: Field
    weights: "csr_array"

    def read(self, region: Region) -> np.ndarray:
        weights, total = self.weights[region[0]], np.zeros(extent(region), np.float32)
        used = np.unique(weights.indices)
        for slab in spans(used[-1] + 1, SLAB_IMAGES, used[0]):
            if len(among := used[(used >= slab.start) & (used < slab.stop)]):
                times = slice(int(among[0]), int(among[-1]) + 1)
                cube = self.source.read((times, *region[1:]))
                total += np.tensordot(weights[:, times].toarray(), cube, 1)
        return total

    def reads(self, region: Region) -> Iterable[Fetch]:
        return reads_at(self.source, self.weights[region[0]].indices, region)


@dataclass(frozen=True, eq=False)
class WithImagesReplaced(Field):
    """A field whose images at these sorted `images` are those of `others`, in turn."""

    field: Field
    images: np.ndarray
    others: Field

    def read(self, region: Region) -> np.ndarray:
        times, values = region[0], self.field.read(region)
        first, last = np.searchsorted(self.images, [times.start, times.stop]).tolist()
        if first < last:
            values = values.copy()
            values[self.images[first:last] - times.start] = self.others.read(
                (slice(first, last), *region[1:])
            )
        return values

    def reads(self, region: Region) -> Iterator[Fetch]:
        yield from self.field.reads(region)
        first, last = np.searchsorted(self.images, [region[0].start, region[0].stop]).tolist()
        if first < last:
            yield from self.others.reads((slice(first, last), *region[1:]))
