"""The tiles on which errors are drawn. They overlap along time too, with tapers that add to one."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from xdineof.cubes.plan import TILE_IMAGES
from xdineof.cubes.record import Sampling
from xdineof.cubes.regions import Region
from xdineof.cubes.tiles import Tile, Tiling, taper_of, tile_areas

BLEND_IMAGES, HALO_IMAGES = 3, 7
"""How far to either side of their common edge two tiles are blended, and how far they look."""
FEWEST_IMAGES = 16
"""A shorter rest of the record joins the tiles before it."""


@dataclass(frozen=True, eq=False)
class TaperedTile:
    tile: Tile
    """Its `times` include the images that it shares with its neighbours."""
    in_time: np.ndarray
    """The weight of each of those images."""

    @property
    def window(self) -> Region:
        return self.tile.window

    @property
    def patch(self) -> Region:
        return self.tile.times, *self.tile.area.patch

    def cut(self, cube: np.ndarray) -> np.ndarray:
        """Return the `patch` of a cube on the window."""
        return self.tile.cut(cube, self.patch)

    def taper(self) -> np.ndarray:
        return self.in_time[:, None, None] * np.outer(*self.tile.area.taper)


def tapered_tiles(sampling: Sampling, side: int) -> list[TaperedTile]:
    """Cut up a whole record. Later images leave the tiles of earlier ones as they are."""
    count, tiles = len(sampling.days), []
    for first, stop in pairwise(
        [0, *range(TILE_IMAGES, count - FEWEST_IMAGES + 1, TILE_IMAGES), count]
    ):
        times, window = (
            slice(max(first - margin, 0), min(stop + margin, count))
            for margin in (BLEND_IMAGES, HALO_IMAGES)
        )
        in_time = taper_of(slice(first, stop), times, BLEND_IMAGES, slice(0, count))
        tiles += [
            TaperedTile(Tile(area, times, window, sampling.days[window]), in_time)
            for area in tile_areas(sampling, Tiling(side))
        ]
    return tiles
