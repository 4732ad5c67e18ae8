"""The observations that are set aside for validation."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from xdineof.conventions.references import is_map
from xdineof.cubes.fields import Field, Stored, reads_at
from xdineof.cubes.reads import with_reads
from xdineof.cubes.record import Record
from xdineof.cubes.regions import Region, extent, indices_of, read_at, regions
from xdineof.cubes.time_axis import OutputAxis, WithEmptyImages
from xdineof.errors import InputError
from xdineof.execution.job import Array, Job
from xdineof.reading import open_like
from xdineof.reading.series import Lazy
from xdineof.storage.fetching import Fetch
from xdineof_tasks.clouds import borrow_clouds, cloud_shifts
from xdineof_tasks.draws import pick_cells

log = logging.getLogger(__name__)

CLOUD_SHARE = 0.1
RANDOM_SHARE = 0.03
FEWEST_POINTS = 50
IMAGE_STRIPS, MOST_STRIPS, NARROWEST_STRIP = 96, 6, 16


@dataclass(frozen=True, eq=False)
class BorrowedClouds(Field):
    """The gaps of other images. Each strip of columns has its own donors."""

    observations: Field
    donors: np.ndarray
    """(strip, image): the image whose gaps are borrowed, or -1."""
    edges: tuple[int, ...] = ()
    """The first column of each strip after the first."""

    @classmethod
    def of(cls, record: Record, seed: int) -> "BorrowedClouds":
        """A short record is cut into strips, so that the points come from more of its images."""
        per_column = record.census.per_pixel.sum(axis=0, dtype=np.int64)
        most = min(MOST_STRIPS, int(np.count_nonzero(per_column)) // NARROWEST_STRIP)
        strips = max(min(round(IMAGE_STRIPS / max(float(record.coverage.sum()), 1)), most), 1)
        inner = np.searchsorted(
            np.cumsum(per_column), per_column.sum() * np.arange(1, strips) / strips
        )
        donors = borrow_clouds(record.coverage, CLOUD_SHARE, seed, strips)
        return cls(record.observations, donors, tuple(inner.tolist()))

    def read(self, region: Region) -> np.ndarray:
        hidden = np.zeros(extent(region), bool)
        rows, columns = indices_of(region[1]), indices_of(region[2])
        strips = pairwise((0, *self.edges, np.inf))
        for (left, right), donors in zip(strips, self.donors[:, region[0]], strict=True):
            inside = columns[(columns >= left) & (columns < right)]
            if len(inside) and (donors >= 0).any():
                lent = read_at(self.observations.read, donors[donors >= 0], rows, inside)
                hidden[donors >= 0, :, inside[0] - columns[0] : inside[-1] + 1 - columns[0]] = (
                    np.isnan(lent)
                )
        return hidden

    def reads(self, region: Region) -> Iterator[Fetch]:
        strips = pairwise((0, *self.edges, region[2].stop))
        for (left, right), donors in zip(strips, self.donors[:, region[0]], strict=True):
            columns = slice(max(left, region[2].start), min(right, region[2].stop))
            if columns.start < columns.stop:
                yield from reads_at(self.observations, donors, (region[0], region[1], columns))


@dataclass(frozen=True, eq=False)
class ShiftedClouds(Field):
    """Each image's own gaps, moved across the grid, for when no other image can lend any."""

    observations: Field
    sea: Field
    grid_shape: tuple[int, int]
    shifts: np.ndarray
    """A cell is hidden if it meets a gap at each of these (shift, axis) distances."""

    @classmethod
    def of(cls, record: Record, seed: int) -> "ShiftedClouds":
        images = np.count_nonzero(record.coverage)
        shifts = cloud_shifts(record.census.per_pixel / images, record.domain, seed)
        return cls(record.observations, record.sea, record.grid.shape, shifts)

    def read(self, region: Region) -> np.ndarray:
        (times, *area), hidden = map(indices_of, region), np.ones(extent(region), bool)
        for shift in self.shifts:
            rows, columns = (
                np.mod(area[0] + shift[0], self.grid_shape[0]),
                np.mod(area[1] + shift[1], self.grid_shape[1]),
            )
            hidden &= np.isnan(read_at(self.observations.read, times, rows, columns))
            hidden &= read_at(self.sea.read, times, rows, columns)
        return hidden


@dataclass(frozen=True)
class RandomCells(Field):
    seed: int
    columns: int
    share: float

    def read(self, region: Region) -> np.ndarray:
        times, rows, columns = map(indices_of, region)
        pixels = np.add.outer(rows * self.columns, columns).ravel()
        return pick_cells(self.seed, times, pixels, self.share).reshape(extent(region))


@dataclass(frozen=True, eq=False)
class _Marked(Field):
    source: Lazy

    def read(self, region: Region) -> np.ndarray:
        return np.nan_to_num(self.source[region]) != 0


def _mark(cover: Field, observed: Field, target: Array, region: Region) -> int:
    chosen = cover.read(region)
    if chosen.any():
        chosen = chosen & np.isfinite(observed.read(region))
    target[region] = chosen
    return int(np.count_nonzero(chosen))


def under(job: Job, record: Record, cover: Field) -> tuple[Field, int]:
    """The accepted observations under `cover`, staged since many passes read them, and how many."""
    layout = record.layout
    target = job.array(layout.shape, layout.chunks, bool)
    accepted = _accepted(record)
    mark = with_reads(partial(_mark, cover, accepted, target), layout, cover, accepted)
    return Stored(target), sum(job.map(mark, layout.blocks(), staged=True))


def _accepted(record: Record) -> Field:
    return record.anomaly if record.rejected else record.observations


def _gaps_move(record: Record) -> bool:
    """Gaps that never move, as in a record with fixed holes, hide nothing when borrowed."""
    counts, total = record.census.per_pixel, record.census.per_image.sum()
    squares = np.einsum("ij,ij->", counts, counts, dtype=float)
    return bool(total - squares / np.count_nonzero(record.coverage) > 0.002 * total)


def _clouds(record: Record, seed: int) -> Field | None:
    """Return gaps like the record's own to lay over it, unless it has none that would do."""
    if not record.census.has_history:
        return ShiftedClouds.of(record, seed)
    borrowed = BorrowedClouds.of(record, seed)
    return borrowed if _gaps_move(record) and (borrowed.donors >= 0).any() else None


def choose(job: Job, record: Record) -> Record:
    """`record` with its validation points."""
    settings, layout, choice = job.settings, record.layout, record.options.validation
    if choice not in ("clouds", "random"):
        if not is_map(choice):
            raise InputError(f"--validation is clouds, random or FILE#VAR, not {choice!r}")
        axis = OutputAxis.of(record.time)
        given = replace(record.series, time=axis.of_images())
        marks = open_like(choice, given, settings.storage_options)
        source = _Marked(WithEmptyImages(marks, axis.images, np.dtype("f4")))
        marked = job.array(layout.shape, layout.chunks, bool)
        mark = partial(_mark, source, _accepted(record), marked)
        if not sum(job.stage_from(choice, mark, regions(layout.shape, layout.intake))):
            raise InputError(f"the validation points mark no observed value of {record.name}")
        return replace(record, points=Stored(marked))
    if choice == "clouds":
        if clouds := _clouds(record, settings.seed):
            points, count = under(job, record, clouds)
            if count >= FEWEST_POINTS:
                return replace(record, points=points)
        log.info("%s: too few moving gaps to borrow, so validation uses random points", record.name)
    total = record.census.per_image.sum()
    share = min(max(RANDOM_SHARE, 4 * FEWEST_POINTS / total), 0.15)
    points, _ = under(job, record, RandomCells(settings.seed, layout.shape[2], share))
    options = record.options.model_copy(update={"validation": "random"})
    return replace(record, points=points, options=options)
