"""The extended matrix of several variables and lags (Alvera-Azcarate et al. 2007, eq. 2)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from xdineof.conventions.times import nearest, typical_step
from xdineof.cubes.fields import Apply, Constant, Field, Reindexed, Static, without
from xdineof.cubes.record import Record
from xdineof.cubes.regions import Region, Shape, extent, regions, spans
from xdineof.errors import InputError
from xdineof.settings import duration_in_days

T = TypeVar("T")
FEWEST_TASKS = 4
TIE = 1e-6
"""Two distances in time count as equal if they differ by less than this many days."""


@dataclass(frozen=True, eq=False)
class Panel:
    """Some rows of the matrix, as a cube with one image for each column."""

    values: Field
    precision: Field
    points: Field
    shape: Shape
    block: Shape
    stands_for: float = 1.0
    """For a sample, how many pixels each of its pixels represents."""

    @property
    def fields(self) -> tuple[Field, Field, Field]:
        return self.values, self.precision, self.points

    def blocks(self) -> list[Region]:
        return regions(self.shape, self.block)

    def area(self, pixels: int) -> Shape:
        """An even part of a block's area of about these many pixels, or fewer on a small grid."""
        _, height, width = self.block
        pixels = min(pixels, self.shape[1] * self.shape[2] // FEWEST_TASKS + 1)
        pieces = -(-height * width // max(pixels, 64))
        if height >= pieces:
            return 1, -(-height // pieces), width
        return 1, 1, -(-height * width // pieces)

    def slabs(
        self, place: tuple[slice, slice], blocks: int = 1, period: slice | None = None
    ) -> list[Region]:
        """An area's images, or those of a `period`, in regions the size of so many blocks."""
        period = period or slice(0, self.shape[0])
        height, width = extent(place)
        depth = self.block[0] * max(blocks * self.block[1] * self.block[2] // (height * width), 1)
        return [(times, *place) for times in spans(period.stop, depth, period.start)]

    def training(self) -> "Panel":
        return replace(self, values=without(self.values, self.points))


@dataclass(frozen=True, eq=False)
class Member:
    """One variable at one lag."""

    record: Record
    images: np.ndarray
    """For each column its image of the variable, or -1."""
    primary: bool
    """Whether this is the copy that the variable's result is taken from."""

    @property
    def columns(self) -> np.ndarray:
        """The columns that hold an image. For a primary member, one for every image, in order."""
        return np.flatnonzero(self.images >= 0)

    def per_column(self, per_image: np.ndarray) -> np.ndarray:
        return np.where(self.images >= 0, per_image[self.images], 0)

    def usable_pixels(self, min_coverage: float) -> Field:
        """Return `Record.usable_pixels` as a field that tasks can read."""
        fewest = self.record.fewest_observations(min_coverage)
        return Apply(partial(np.less_equal, fewest), Static(self.record.census.staged))

    def panel(self, values: Field | None = None) -> Panel:
        """Return the panel of the variable's anomalies, or of other `values` on its grid and
        times."""
        record = self.record
        values, precision, points = values or record.anomaly, record.precision, record.points
        if not np.array_equal(self.images, np.arange(len(record.days))):
            values, points = Reindexed(values, self.images), Reindexed(points, self.images, False)
            if not isinstance(precision, Constant):
                precision = Reindexed(precision, self.images, 1.0)
        shape = (len(self.images), *record.layout.shape[1:])
        return Panel(values, precision, points, shape, record.layout.block)


@dataclass(frozen=True, eq=False)
class Matrix:
    days: np.ndarray
    members: list[Member]

    @classmethod
    def alone(cls, record: Record) -> "Matrix":
        return cls(record.days, [Member(record, np.arange(len(record.days)), True)])

    @classmethod
    def of(cls, records: Sequence[Record]) -> "Matrix":
        """Align the variables' times by value. Every image of every variable gets a column."""
        if len({record.time.calendar for record in records}) > 1:
            raise InputError("the variables use different calendars; convert them to one")
        reach = min(typical_step(record.days) for record in records) / 2
        days, placed = np.zeros(0), []
        for record in records:
            wanted = _shifted(record.days, _lags(record)[0])
            columns = _match(wanted, days, reach)
            new = columns < 0
            columns[new] = len(days) + np.arange(np.count_nonzero(new))
            days = np.append(days, wanted[new])
            placed.append(columns)
        rank = np.argsort(np.argsort(days, kind="stable"))
        days = np.sort(days)
        members = []
        for record, its_columns in zip(records, placed, strict=True):
            for number, lag in enumerate(_lags(record)):
                columns = (
                    _match(_shifted(record.days, lag), days, reach) if number else rank[its_columns]
                )
                if not (columns >= 0).any():
                    raise InputError(f"the lag {lag} of {record.name} is longer than the record")
                images = np.full(len(days), -1)
                images[columns[columns >= 0]] = np.flatnonzero(columns >= 0)
                members.append(Member(record, images, number == 0))
        return cls(days, members)

    @property
    def records(self) -> list[Record]:
        """The record of each variable, once, whatever its lags."""
        return [member.record for member in self.members if member.primary]

    def panels(self) -> list[Panel]:
        return [member.panel() for member in self.members]

    def panels_of(self, fields: Sequence[Field]) -> list[Panel]:
        """Return a panel for each member, from one field for each variable."""
        return list(map(Member.panel, self.members, self.per_member(fields)))

    def per_member(self, per_variable: Sequence[T]) -> list[T]:
        by_name = dict(zip((record.name for record in self.records), per_variable, strict=True))
        return [by_name[member.record.name] for member in self.members]

    def primaries(self) -> list[tuple[int, Member]]:
        return [(index, member) for index, member in enumerate(self.members) if member.primary]

    def usable_columns(self, min_coverage: float) -> np.ndarray:
        usable = [m.per_column(m.record.usable_images(min_coverage)) for _, m in self.primaries()]
        return np.any(usable, axis=0)

    def clustering(self) -> np.ndarray:
        """For each column, the share of its observations that have an observed neighbour."""
        counts = np.array([m.per_column(m.record.census.per_image) for m in self.members])
        shares = np.array([m.per_column(m.record.census.clustering) for m in self.members])
        return (counts * shares).sum(axis=0) / np.maximum(counts.sum(axis=0), 1)


def _lags(record: Record) -> list[int | str]:
    """The variable's lags, the primary one first: no lag if that is among them."""
    lags = dict.fromkeys(record.options.lags)
    return sorted(
        lags, key=lambda lag: (lag if isinstance(lag, int) else duration_in_days(lag)) != 0
    )


def _shifted(days: np.ndarray, lag: int | str) -> np.ndarray:
    """The time of the column in which each image appears."""
    if isinstance(lag, str):
        return days - duration_in_days(lag)
    index = np.arange(len(days)) - lag
    inside = index.clip(0, len(days) - 1)
    return days[inside] + (index - inside) * typical_step(days)


def _match(wanted: np.ndarray, days: np.ndarray, reach: float) -> np.ndarray:
    """For each wanted time the index in `days` of which it is the mutual nearest, or -1."""
    if not len(days):
        return np.full(len(wanted), -1)
    order = np.argsort(days)
    forth, back = nearest(wanted, days[order], TIE), nearest(days[order], wanted, TIE)
    mutual = back[forth] == np.arange(len(wanted))
    return np.where(mutual & (abs(days[order][forth] - wanted) <= reach + 1e-7), order[forth], -1)
