"""Pack sea pixels into the blocks that the EOF fit passes over hundreds of times.

A large grid is represented by a random sample of its pixels. The temporal modes are averages
over pixels, so a sample tells how many to keep, and gives the passes over all pixels a start.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from xdineof.cubes.fields import Constant, Field, Stored
from xdineof.cubes.matrix import Matrix, Member, Panel
from xdineof.cubes.reads import Blocks, with_reads
from xdineof.cubes.regions import Region, Shape, areas, extent, spans
from xdineof.errors import InputError
from xdineof.execution.job import Array, Job
from xdineof.settings import Settings
from xdineof_tasks.draws import pixel_draws

SAMPLE_CELLS = 1_000_000
SAMPLE_PIXELS = (4096, 50_000)
LONG_SAMPLE_CELLS, FEWEST_SAMPLE_PIXELS = 30_000_000, 512
"""A very long record has fewer pixels in its sample, which the workers hold in memory."""
FEWEST_OF_A_MEMBER = 500
ONE_BLOCK_CELLS = 300_000
BLOCK_CELLS = 2_000_000
PLACES_CHUNK = 65_536


@dataclass(frozen=True, eq=False)
class Places:
    """Ascending flat indices into a grid, kept where tasks can read those of their own rows."""

    pixels: Array
    starts: np.ndarray
    """For each row, and one more, how many pixels come before it."""
    width: int

    @classmethod
    def of(cls, job: Job, pixels: np.ndarray, shape: Shape) -> "Places":
        starts = np.searchsorted(pixels, np.arange(shape[1] + 1) * shape[2])
        return cls(job.share(pixels, (PLACES_CHUNK,)), starts, shape[2])

    def within(self, rows: slice, columns: slice) -> tuple[np.ndarray, ...]:
        """Which pixels lie in an area, and their rows and columns there."""
        first, stop = int(self.starts[rows.start]), int(self.starts[rows.stop])
        y, x = np.divmod(self.pixels[first:stop], self.width)
        inside = np.flatnonzero((x >= columns.start) & (x < columns.stop))
        return first + inside, y[inside] - rows.start, x[inside] - columns.start


@dataclass(frozen=True, eq=False)
class Sample:
    """For each member of a matrix, its chosen pixels as a cube of one row."""

    panels: list[Panel]
    pixels: list[np.ndarray]
    """Flat indices into the member's grid, ascending."""
    places: list[Places]
    """The chosen pixels, kept where tasks can read them."""
    training_coverage: list[np.ndarray]
    """The observed share of each column once the validation points are hidden."""
    point_counts: list[np.ndarray]

    @property
    def complete(self) -> bool:
        return all(panel.stands_for == 1 for panel in self.panels)

    @property
    def size(self) -> int:
        return sum(map(len, self.pixels))

    @property
    def populations(self) -> list[int]:
        """How many pixels of each member were eligible."""
        return [round(panel.stands_for * panel.shape[2]) for panel in self.panels]


@dataclass(frozen=True, eq=False)
class Scattered(Field):
    """(layer, 1, pixel) values at some places of a grid, and NaN elsewhere."""

    values: Array
    places: Places

    def read(self, region: Region) -> np.ndarray:
        result = np.full(extent(region), np.nan, np.float32)
        chosen, rows, columns = self.places.within(*region[1:])
        if len(chosen):
            values = self.values[region[0], :, int(chosen[0]) : int(chosen[-1]) + 1]
            result[:, rows, columns] = values[:, 0, chosen - chosen[0]]
        return result


def _by_area(pixels: np.ndarray, width: int, size: Sequence[int]) -> list[np.ndarray]:
    """The positions in `pixels` of those in each area of this `size` that has any."""
    numbers = pixels // width // size[1] * width + pixels % width // size[2]
    order = np.argsort(numbers, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1)


def _box(layers: int, place: np.ndarray) -> Region:
    """The least region that holds these (axis, pixel) rows and columns."""
    first, last = place.min(axis=1).tolist(), place.max(axis=1).tolist()
    return slice(0, layers), slice(first[0], last[0] + 1), slice(first[1], last[1] + 1)


def _values_at(field: Field, region: Region, place: np.ndarray) -> np.ndarray:
    return field.read(region)[:, place[0] - region[1].start, place[1] - region[2].start]


def field_at(
    job: Job, field: Field, shape: Shape, area: Sequence[int], pixels: np.ndarray
) -> np.ndarray:
    """The (layer, pixel) values at a few flat indices. Tasks read them, an `area` at a time."""
    unique, inverse = np.unique(pixels, return_inverse=True)
    result = np.empty((shape[0], len(unique)), np.float32)
    if len(unique):
        parts = _by_area(unique, shape[2], area)
        places = [np.array(np.divmod(unique[part], shape[2])) for part in parts]
        pick = with_reads(partial(_values_at, field), Blocks(shape, shape), field)
        picked = job.totals(pick, [[(_box(shape[0], place), place)] for place in places])
        result[:, np.concatenate(parts)] = np.hstack(list(picked))
    return result[:, inverse]


def values_at(job: Job, patterns: Array, modes: int, pixels: np.ndarray) -> np.ndarray:
    """`field_at` for the leading patterns of an array."""
    shape = modes, patterns.shape[1], patterns.shape[2]
    return field_at(job, Stored(patterns), shape, getattr(patterns, "chunks", shape), pixels)


def _pick(
    fields: Sequence[Field], places: Places, times: slice, *area: slice
) -> tuple[list[tuple]]:
    chosen, rows, columns = places.within(*area)
    region = times, area[0], area[1]
    return ([(times, chosen, [field.read(region)[:, rows, columns] for field in fields])],)


def _store(targets: Sequence[Array], total: tuple[list[tuple]]) -> np.ndarray:
    """Write some images of the sample. Returns their training coverage, and counts of points."""
    pieces = total[0]
    order = np.argsort(np.concatenate([chosen for _, chosen, _ in pieces]))
    picked = [
        np.hstack(of_field).take(order, 1) for of_field in zip(*(p[2] for p in pieces), strict=True)
    ]
    for values, target in zip(picked, targets, strict=True):
        target[pieces[0][0]] = values[:, None]
    return np.stack([np.mean(np.isfinite(picked[0]) & ~picked[1], 1), picked[1].sum(1)])


def sample_size(pixels: int, images: int, settings: Settings) -> int:
    """How many of these pixels the number of modes is chosen on."""
    if settings.fit_pixels:
        return min(settings.fit_pixels, pixels)
    size = min(max(SAMPLE_CELLS // images, SAMPLE_PIXELS[0]), SAMPLE_PIXELS[1])
    size = min(size, max(LONG_SAMPLE_CELLS // images, FEWEST_SAMPLE_PIXELS))
    # A sample that saves little is not worth the departure from the plain method.
    return pixels if pixels <= 1.25 * size else size


def block_width(pixels: int, images: int) -> int:
    """Pixels in a block. It depends on nothing else, so neither does the fit, even in rounding."""
    cells = pixels * images
    count = 1 if cells <= ONE_BLOCK_CELLS else max(2, cells // BLOCK_CELLS // 2 * 2)
    return max(-(-pixels // count), min(pixels, 64))


def _gather_panel(
    job: Job, panel: Panel, pixels: np.ndarray, places: Places, population: int
) -> tuple[Panel, np.ndarray]:
    images = panel.shape[0]
    shape = images, 1, len(pixels)
    chunks = panel.block[0], 1, block_width(len(pixels), images)
    fields = [panel.values, panel.points]
    targets = [job.array(shape, chunks), job.array(shape, chunks, bool)]
    if not isinstance(panel.precision, Constant):
        fields.append(panel.precision)
        targets.append(job.array(shape, chunks))
    everywhere, across = areas(panel.shape, panel.block), -(-panel.shape[2] // panel.block[2])
    rows, columns = np.divmod(pixels, panel.shape[2])
    needed = np.unique(rows // panel.block[1] * across + columns // panel.block[2])
    groups = [[(times, *everywhere[i]) for i in needed] for times in spans(images, chunks[0])]
    counts = job.totals(
        with_reads(partial(_pick, fields, places), panel, *fields),
        groups,
        partial(_store, targets),
        staged=True,
    )
    values, points, *precision = map(Stored, targets)
    width = min(len(pixels), panel.block[1] * panel.block[2])
    block = chunks[0] * max(panel.block[1] * panel.block[2] // width, 1), 1, width
    weights = precision[0] if precision else panel.precision
    gathered = Panel(values, weights, points, shape, block, population / len(pixels))
    return gathered, np.hstack(list(counts))


def _draw(usable: Field, width: int, seed: int, limit: float, *area: slice) -> tuple[list]:
    rows, columns = np.nonzero(usable.read((slice(0, 1), area[0], area[1]))[0])
    pixels = (rows + area[0].start) * width + columns + area[1].start
    return ([pixels[pixel_draws(seed, pixels) < limit]],)


def _choose(
    job: Job, member: Member, min_coverage: float, count: int, population: int
) -> np.ndarray:
    """The `count` usable pixels with the lowest draws. Tasks send only the likely ones."""
    layout, seed = member.record.layout, job.settings.seed
    limit = (count + 6 * count**0.5 + 30) / population
    pixels = np.zeros(0, int)
    while len(pixels) < count:
        usable = member.usable_pixels(min_coverage)
        draw = with_reads(partial(_draw, usable, layout.shape[2], seed, limit), layout, usable)
        (pixels,) = job.totals(draw, [areas(layout.shape, layout.block)], _joined)
        limit *= 2
    return np.sort(pixels[np.lexsort((pixels, pixel_draws(seed, pixels)))[:count]])


def _joined(total: tuple[list]) -> np.ndarray:
    return np.concatenate(total[0])


def gather(job: Job, matrix: Matrix, min_coverage: float, everything: bool = False) -> Sample:
    """Choose pixels by the seed and their position, and copy out their series."""
    eligible = []
    for member in matrix.members:
        eligible.append(int(np.count_nonzero(member.record.usable_pixels(min_coverage))))
        if not eligible[-1]:
            raise InputError(
                f"no pixel of {member.record.name} is observed in {min_coverage:.0%} of "
                "the images; lower --min-coverage"
            )
    total = sum(eligible)
    share = 1.0 if everything else sample_size(total, len(matrix.days), job.settings) / total
    floor = FEWEST_OF_A_MEMBER if len(eligible) > 1 else 1
    sample = Sample([], [], [], [], [])
    for member, population in zip(matrix.members, eligible, strict=True):
        count = max(round(share * population), floor)
        if count < population:
            pixels = _choose(job, member, min_coverage, count, population)
        else:
            pixels = np.flatnonzero(member.record.usable_pixels(min_coverage))
        places = Places.of(job, pixels, member.record.layout.shape)
        panel, counts = _gather_panel(job, member.panel(), pixels, places, population)
        sample.panels.append(panel)
        sample.pixels.append(pixels)
        sample.places.append(places)
        sample.training_coverage.append(counts[0])
        sample.point_counts.append(counts[1])
    return sample
