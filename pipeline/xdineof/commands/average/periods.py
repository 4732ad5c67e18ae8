"""The months, seasons, years or other periods that images are averaged in."""

from dataclasses import dataclass

import numpy as np

from xdineof.conventions.calendars import DAY, midnight
from xdineof.conventions.times import SECOND
from xdineof.errors import InputError
from xdineof.reading import TimeAxis
from xdineof.settings import duration_in_days

MONTHS = {"month": (1, 0), "season": (3, 1), "year": (12, 0)}
"""The months in each kind of period, and how many of the first one's lie in the year before."""


@dataclass(frozen=True, eq=False)
class Periods:
    """Only periods that hold an image count."""

    of_images: np.ndarray
    """The number of each image's period."""
    starts: TimeAxis
    ends: np.ndarray | None
    """The day on which each period ends, or None if each image stands alone."""

    @classmethod
    def of(cls, time: TimeAxis, period: str | None) -> "Periods":
        if period is None:
            return cls(np.arange(len(time)), time, None)
        if period == "all":
            starts, ends = np.full(len(time), time.days[0]), np.full(len(time), time.days[-1])
        else:
            starts, ends = (
                _by_calendar(time, period) if period in MONTHS else _by_duration(time, period)
            )
        days, first, numbers = np.unique(starts, return_index=True, return_inverse=True)
        return cls(numbers, TimeAxis.from_days(time.dim, days, time.calendar), ends[first])

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def images(self) -> np.ndarray:
        """How many images each period has."""
        return np.bincount(self.of_images)


def _by_calendar(time: TimeAxis, period: str) -> tuple[np.ndarray, np.ndarray]:
    if (calendar := time.calendar) is None:
        raise InputError(
            f"--period {period} needs dates, and the store has none; give a duration or all"
        )
    if time.values.dtype.kind == "M":
        months = time.values.astype("datetime64[M]").astype(np.int64) + 12 * 1970
    else:
        months = np.array([12 * date.year + date.month - 1 for date in time.values])
    length, early = MONTHS[period]
    firsts, which = np.unique((months + early) // length * length - early, return_inverse=True)
    starts, ends = (
        np.array([midnight(month // 12, month % 12 + 1, 1, calendar) for month in edges.tolist()])
        / DAY
        for edges in (firsts, firsts + length)
    )
    return starts[which], ends[which]


def _by_duration(time: TimeAxis, period: str) -> tuple[np.ndarray, np.ndarray]:
    """The periods are counted from the midnight before the first image."""
    try:
        days = duration_in_days(period)
    except ValueError:
        days = 0
    if days <= 0:
        raise InputError(
            f"--period is month, season, year, all or a duration such as 8d, not {period[:40]!r}"
        )
    origin = np.floor(time.days[0])
    starts = origin + days * np.floor((time.days - origin + SECOND / 2000) / days)
    return starts, starts + days
