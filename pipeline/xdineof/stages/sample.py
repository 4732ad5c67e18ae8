"""Pack sea pixels into the blocks that the EOF fit passes over hundreds of times.

A large grid is represented by a random sample of its pixels. The temporal modes are averages
over pixels, so they settle long before every pixel is in, and one later pass gives each pixel
its own loadings.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from xdineof.cubes.fields import Constant, Field, Stored
from xdineof.cubes.matrix import Matrix, Panel
from xdineof.cubes.plan import sample_size
from xdineof.cubes.regions import Region, Shape, areas, extent, spans
from xdineof.errors import InputError
from xdineof.execution.job import Array, Job
from xdineof_tasks.draws import pixel_draws

FEWEST_OF_A_MEMBER = 500
ONE_BLOCK_CELLS = 300_000
BLOCK_CELLS = 2_000_000


@dataclass(frozen=True, eq=False)
class Sample:
    """For each member of a matrix, its chosen pixels as a cube of one row."""

    panels: list[Panel]
    pixels: list[np.ndarray]
    """Flat indices into the member's grid, ascending."""
    training_coverage: list[np.ndarray]
    """The observed share of each column once the validation points are hidden."""
    point_counts: list[np.ndarray]

    @property
    def complete(self) -> bool:
        return all(panel.stands_for == 1 for panel in self.panels)

    @property
    def size(self) -> int:
        return sum(map(len, self.pixels))


@dataclass(frozen=True, eq=False)
class Scattered(Field):
    """(layer, pixel) values at some flat indices of a grid, and NaN elsewhere."""

    values: np.ndarray
    pixels: np.ndarray
    columns: int

    def read(self, region: Region) -> np.ndarray:
        result = np.full(extent(region), np.nan, np.float32)
        chosen, rows, columns = _inside(self.pixels, self.columns, region)
        result[:, rows, columns] = self.values[region[0]][:, chosen]
        return result


def _inside(pixels: np.ndarray, width: int, region: Region) -> tuple[np.ndarray, ...]:
    """Which pixels lie in the region, and their rows and columns there."""
    rows, columns = pixels // width - region[1].start, pixels % width - region[2].start
    _, height, breadth = extent(region)
    chosen = np.flatnonzero((rows >= 0) & (rows < height) & (columns >= 0) & (columns < breadth))
    return chosen, rows[chosen], columns[chosen]


def pick(field: Field, shape: Shape, block: Shape, pixels: np.ndarray, times: slice) -> np.ndarray:
    """The (image, pixel) values of a field, reading one block at a time."""
    result = np.empty((times.stop - times.start, len(pixels)), np.float32)
    for area in areas(shape, block):
        region = times, *area
        chosen, rows, columns = _inside(pixels, shape[2], region)
        if len(chosen):
            result[:, chosen] = field.read(region)[:, rows, columns]
    return result


def _copy(
    panel: Panel, pixels: np.ndarray, targets: list[tuple[Field, Array]], times: slice
) -> np.ndarray:
    picked = [pick(field, panel.shape, panel.block, pixels, times) for field, _ in targets]
    for values, (_, target) in zip(picked, targets, strict=True):
        target[times] = values[:, None].astype(target.dtype, copy=False)
    return np.stack([np.mean(np.isfinite(picked[0]) & (picked[1] == 0), 1), picked[1].sum(1)])


def block_width(pixels: int, images: int) -> int:
    """Pixels in a block. It depends on nothing else, so neither does the fit, even in rounding."""
    cells = pixels * images
    count = 1 if cells <= ONE_BLOCK_CELLS else max(2, cells // BLOCK_CELLS // 2 * 2)
    return max(-(-pixels // count), min(pixels, 64))


def gather_panel(
    job: Job, panel: Panel, pixels: np.ndarray, population: int
) -> tuple[Panel, np.ndarray]:
    images = panel.shape[0]
    shape = images, 1, len(pixels)
    chunks = panel.block[0], 1, block_width(len(pixels), images)
    targets = [
        (panel.values, job.array(shape, chunks)),
        (panel.points, job.array(shape, chunks, bool)),
    ]
    if not isinstance(panel.precision, Constant):
        targets.append((panel.precision, job.array(shape, chunks)))
    coverage = job.map(
        partial(_copy, panel, pixels, targets), spans(images, chunks[0]), staged=True
    )
    values, points, *precision = (Stored(array) for _, array in targets)
    width = min(len(pixels), panel.block[1] * panel.block[2])
    block = chunks[0] * max(panel.block[1] * panel.block[2] // width, 1), 1, width
    weights = precision[0] if precision else panel.precision
    return Panel(values, weights, points, shape, block, population / len(pixels)), np.hstack(
        coverage
    )


def gather(job: Job, matrix: Matrix, min_coverage: float, everything: bool = False) -> Sample:
    """Choose pixels by the seed and their position, and copy out their series."""
    settings = job.settings
    eligible = []
    for member in matrix.members:
        eligible.append(np.flatnonzero(member.record.usable_pixels(min_coverage)))
        if not len(eligible[-1]):
            raise InputError(
                f"no pixel of {member.record.name} is observed in {min_coverage:.0%} of "
                "the images; lower --min-coverage"
            )
    population = sum(map(len, eligible))
    share = 1.0 if everything else sample_size(population, len(matrix.days), settings) / population
    floor = FEWEST_OF_A_MEMBER if len(eligible) > 1 else 1
    chosen = []
    for pixels in eligible:
        count = max(round(share * len(pixels)), floor)
        if count < len(pixels):
            pixels = np.sort(
                pixels[np.argpartition(pixel_draws(settings.seed, pixels), count)[:count]]
            )
        chosen.append(pixels)
    parts = [
        gather_panel(job, panel, pixels, len(everyone))
        for panel, pixels, everyone in zip(matrix.panels(), chosen, eligible, strict=True)
    ]
    coverage, points = ([counts[row] for _, counts in parts] for row in (0, 1))
    return Sample([panel for panel, _ in parts], chosen, coverage, points)
