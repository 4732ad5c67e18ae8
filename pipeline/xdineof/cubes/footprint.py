"""How much a variable's intermediate arrays take at their peak, and what the client keeps."""

from dataclasses import dataclass

from xdineof.reading.series import Series
from xdineof.settings import Settings
from xdineof_tasks.eof import complete, sketch
from xdineof_tasks.eof.iteration import SPARE_VECTORS, refill_bytes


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
STATISTICS_COPIES = 6
BYTES_PER_TREND_NODE, PIXELS_PER_TREND_NODE, MOST_TREND_NODES = 32, 1024, 1200
"""The client smooths the regional means of `auto`, which have a value for each node and image."""
UNSAVED_BYTES = 100_000_000
"""DINEOF saves its loadings before the temporal factors of its passes take more than this."""
STEP_PASSES = 64
"""The most between two saves. The client keeps their temporal factors, in case a block is lost."""
SKETCHED_PIXELS = 1024**2
"""A larger grid has areas enough for Lanczos passes, and its client holds no sketch."""
SUBSPACE_COPIES = 20
"""Of DINEOF's modes and spare vectors: in its states, its products and its tasks."""


def most_modes(images: int, settings: Settings) -> int:
    """How many patterns a fit may come to keep."""
    most = images // 2 if settings.method == "auto" else images - 1
    modes = settings.modes or min(settings.max_modes, most)
    if settings.method not in ("auto", "dineof", "dineofoi"):
        modes = min(4 * modes, modes + 40)  # These count the next modes as observation error.
    return min(modes, images)


def staged_bytes(series: Series, settings: Settings, sample: int, density: Density) -> int:
    """`sample` is the number of pixels that choose the modes."""
    images, rows, columns = series.shape
    options, modes = settings.variable(series.name), most_modes(images, settings)
    # The input is kept as it was read, and again if the analysis sees it differently.
    width = series.dtype.itemsize / 4
    again = width if settings.keep_observed else 1
    altered = options.mask is not None or options.log or again != width
    copies = (width + altered * again) * (1 if series.errors is None else 2)

    rounds = 1 + settings.iterations if settings.combination == "optimal" else 0
    mosaics, patterns, maps = {
        "auto": (2, 1, 6),
        "dineofoi": (1 + max(2 * rounds, 1), 1.5 + 2 * rounds, 12),
    }.get(settings.method, (0, 1.5, 2))
    cubes = copies * density.observations + (mosaics + settings.screen) * density.mosaic
    cubes += (1 + settings.screen) * density.flags
    if settings.method == "auto":
        # Each other field is filled, and what they explain is staged: for the fit, and again after.
        others = len(options.covariate) + (len(settings.variables or settings.var) > 1)
        cubes += (
            len(options.covariate) * density.maps + (others + bool(others)) * density.mosaic * 2
        )
    layers = (patterns * modes + maps + 2 * settings.screen) * density.maps
    packed = (
        0 if settings.method == "auto" else sample * (images * density.observations + 3 * modes)
    )
    return int(4 * (rows * columns * (cubes * images + layers) + packed))


def _eof_bytes(series: Series, settings: Settings) -> int:
    """What the client needs to find the EOFs. A process seldom gets this room back."""
    images, rows, columns = series.shape
    modes = min(settings.modes or settings.max_modes, images)
    if settings.method == "auto":
        if complete.gram_suits(images, modes) or rows * columns > SKETCHED_PIXELS:
            return 0
        copies = len(settings.variable(series.name).lags)
        return 4 * copies * images * min(sketch.width(modes), rows * columns)
    unsaved = min(STEP_PASSES * refill_bytes(images, modes, filtered=True), UNSAVED_BYTES)
    return unsaved + SUBSPACE_COPIES * 8 * images * (modes + SPARE_VECTORS)


def client_bytes(series: Series, settings: Settings, regions: int) -> int:
    """Beyond its libraries, for a variable of so many blocks and tiles."""
    images, rows, columns = series.shape
    modes = most_modes(images, settings)
    statistics = STATISTICS_COPIES * 4 * images * modes * (modes + 1) // 2
    nodes = min(rows * columns // PIXELS_PER_TREND_NODE, MOST_TREND_NODES)
    return (
        statistics
        + BYTES_PER_TREND_NODE * nodes * images * (settings.method == "auto")
        + _eof_bytes(series, settings)
        + BYTES_PER_PIXEL * rows * columns
        + BYTES_PER_REGION * regions
    )
