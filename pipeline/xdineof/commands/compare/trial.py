"""The part of a record that methods are compared on, and the observations hidden in it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from xdineof.commands import session
from xdineof.cubes.fields import Field
from xdineof.cubes.record import Record
from xdineof.cubes.regions import Region, extent, shifted, whole
from xdineof.errors import InputError
from xdineof.execution.job import Job
from xdineof.execution.progress import Stages
from xdineof.reading import Lazy, Series, TimeAxis
from xdineof.reading.time import labels
from xdineof.settings import Settings
from xdineof.stages import intake, points

MOST_CELLS, FEWEST_IMAGES, SMALLEST_SIDE = 12_000_000, 120, 200
"""A record of more cells is cut in time to no fewer images, and in space to no smaller a side."""
PROBES = 4
"""So many images, and so many boxes along each side, are looked at to place the part."""


@dataclass(frozen=True, eq=False)
class _Part:
    """A `Lazy` of a region of another."""

    source: Lazy
    region: Region

    def __getitem__(self, region: Region) -> np.ndarray:
        return np.asarray(self.source[shifted(region, self.region)])


@dataclass(frozen=True, eq=False)
class _Held:
    """Values in memory, read as a file's are. A reader gets a copy, so it cannot change them."""

    values: np.ndarray

    def __getitem__(self, region: Region) -> np.ndarray:
        return self.values[region].copy()


def _size(shape: Sequence[int], cells: int) -> tuple[int, int, int]:
    """Cut a long record of few pixels in time, and a wide one first in space."""
    images, rows, columns = shape
    pixels = min(
        rows * columns, max(cells // images, min(cells // FEWEST_IMAGES, SMALLEST_SIDE**2))
    )
    height = min(rows, max(int(pixels**0.5), pixels // columns))
    width = min(columns, pixels // height)
    return min(images, cells // (height * width)), height, width


def part_of(inputs: Sequence[Series]) -> list[Series]:
    """Return the series, or of large ones the latest images of a well-observed box."""
    if sum(prod(series.shape) for series in inputs) <= MOST_CELLS:
        return list(inputs)
    lead = max(inputs, key=lambda series: prod(series.shape))
    images, height, width = _size(lead.shape, MOST_CELLS // len(inputs))
    first = len(lead.time) - images
    boxes = [
        (slice(top, top + height), slice(left, left + width))
        for top in _spread(lead.shape[1] - height)
        for left in _spread(lead.shape[2] - width)
    ]

    def observations(box: tuple[slice, slice]) -> int:
        probes = (slice(first + t, first + t + 1) for t in _spread(images - 1))
        return sum(np.isfinite(np.asarray(lead.values[t, *box])).sum() for t in probes)

    box = max(boxes, key=observations) if len(boxes) > 1 else boxes[0]
    return [
        _cut(series, lead.time.days[first], box if series.grid.matches(lead.grid) else None)
        for series in inputs
    ]


def _spread(last: int) -> list[int]:
    return sorted({round(last * probe / (PROBES - 1)) for probe in range(PROBES)})


def _cut(series: Series, first_day: float, box: tuple[slice, slice] | None) -> Series:
    time, rows, columns = whole(series.shape)
    rows, columns = box or (rows, columns)
    time = slice(min(int(np.searchsorted(series.time.days, first_day)), time.stop - 1), time.stop)
    region = time, rows, columns
    if prod(extent(region)) > MOST_CELLS:
        raise InputError(f"{series.name} is too large to compare; choose a part with --bbox")
    if series.changing_mask and box:
        raise InputError(
            f"{series.name} is large and its mask changes, so choose the part with --bbox, --start "
            "and --end"
        )
    grid = series.grid.part(np.r_[rows], np.r_[columns])
    if grid.periodic != (series.grid.periodic and grid.shape[1] == series.shape[2]):
        raise InputError(f"{series.name} is too large to compare; choose a part with --bbox")
    return replace(
        series,
        time=TimeAxis.from_days(series.time.dim, series.time.days[time], series.time.calendar),
        grid=grid,
        values=_Part(series.values, region),
        errors=series.errors and _Part(series.errors, region),
        domain=None if series.domain is None else series.domain[rows, columns],
        labels=labels.gathered(time.stop - time.start, [labels.piece(series.labels, np.r_[time])]),
        lazy=False,
    )


@dataclass(frozen=True, eq=False)
class Trial:
    """One variable with some observations hidden. Its cubes are images by rows by columns."""

    series: Series
    """The input without the hidden observations."""
    as_read: np.ndarray
    hidden: np.ndarray
    observations: np.ndarray
    """All that a fill could use, with the hidden ones. Under `log` they are in log10."""
    log: bool

    @property
    def given(self) -> np.ndarray:
        return np.where(self.hidden, np.nan, self.observations)


def _loaded(job: Job, field: Field, record: Record) -> np.ndarray:
    blocks = record.layout.blocks()
    parts = job.map(field.read, blocks)
    cube = np.empty(record.layout.shape, parts[0].dtype)
    for region, part in zip(blocks, parts, strict=True):
        cube[region] = part
    return cube


def _trial(job: Job, record: Record) -> Trial:
    hidden = _loaded(job, points.choose(job, record).points, record)
    if record.constant or not hidden.any():
        raise InputError(
            f"{record.name} is constant or empty, so nothing can be compared; leave it out"
        )
    as_read, errors = _loaded(job, record.as_read, record), record.errors_as_read
    series = replace(
        record.series,
        values=_Held(np.where(hidden, np.nan, as_read)),
        errors=_Held(np.where(hidden, np.nan, _loaded(job, errors, record))) if errors else None,
        domain=record.domain,  # A pixel stays sea, even if all its observations are hidden.
        sources=(),
        in_remote_files=False,
        lazy=False,
    )
    observations = _loaded(job, record.observations, record)
    return Trial(series, as_read, hidden, observations, record.scaling.log)


def hide(inputs: Sequence[Series], settings: Settings, stages: Stages) -> list[Trial]:
    """Read the variables, and hide observations as the setting `validation` says."""
    # With the fills' own seed, their validation would fall on the gaps that are made here.
    settings = settings.model_copy(update={"seed": (settings.seed + 1) % 2**32})
    with session.without_output(inputs, settings, stages) as (job, plan), job.stage("read"):
        pairs = zip(inputs, plan.layouts, strict=True)
        return [_trial(job, intake.stage(job, series, layout)) for series, layout in pairs]
