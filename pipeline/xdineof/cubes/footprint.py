"""How much a variable's intermediate arrays take at their peak, and what the client keeps."""

from dataclasses import dataclass

from xdineof.cubes.cost import Cost
from xdineof.reading.series import Series
from xdineof.settings import Settings


@dataclass(frozen=True)
class Density:
    """The room that each kind of array takes, as a share of plain float32."""

    observations: float
    flags: float
    maps: float
    mosaic: float
    """Tiles overlap, and those near a pole are padded."""


IN_MEMORY = Density(observations=1.0, flags=0.25, maps=1.0, mosaic=2.5)
COMPRESSED = Density(observations=0.6, flags=0.02, maps=0.85, mosaic=1.3)
"""Gaps take next to nothing. This lies between a third of the cells observed and all of them."""

BYTES_PER_PIXEL = 8
"""The client's maps: the counts, the domain, and their temporaries."""
BYTES_PER_REGION = 1000
"""For each block or tile, in the lists of the passes that may have to be repeated."""


def staged_bytes(series: Series, settings: Settings, cost: Cost, density: Density) -> int:
    """Return the room that one variable's arrays take at their peak."""
    images, rows, columns = series.shape
    options = settings.variable(series.name)
    # The input is kept as it was read, and again if the analysis sees it differently.
    width = series.dtype.itemsize / 4
    again = width if settings.keep_observed else 1
    altered = options.mask is not None or options.log or again != width
    copies = (width + altered * again) * (1 if series.errors is None else 2)

    cubes = copies * density.observations + cost.mosaics * density.mosaic
    cubes += cost.cubes * density.maps + (1 + cost.flag_cubes) * density.flags
    packed = cost.sample_pixels * (images * density.observations + 3 * cost.modes)
    return int(4 * (rows * columns * (cubes * images + cost.maps * density.maps) + packed))


def client_bytes(series: Series, cost: Cost, regions: int) -> int:
    """Return what the client keeps for a variable of so many blocks and tiles."""
    _, rows, columns = series.shape
    return cost.client_bytes + BYTES_PER_PIXEL * rows * columns + BYTES_PER_REGION * regions
