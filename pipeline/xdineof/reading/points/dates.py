"""Taking the dates of points from one calendar to another."""

from typing import Any

import numpy as np

from xdineof.conventions.calendars import DAY, Date, to_dates
from xdineof.reading.points.cells import span_of


def date_of(day: float, calendar: str) -> Date:
    date: Any = to_dates(np.array([int(np.floor(day)) * DAY]), calendar)[0]
    if isinstance(date, np.datetime64):
        year, month, number = np.datetime_as_string(date, unit="D").rsplit("-", 2)
        return Date(int(year), int(month), int(number))
    return Date(date.year, date.month, date.day)


def in_calendar(days: np.ndarray, source: str, target: str) -> np.ndarray:
    """The same dates in another calendar; infinite where it lacks one."""
    if source == target:
        return days

    def midnight(day: float) -> float:
        try:
            return float(np.subtract(*span_of(date_of(day, source), target)))
        except ValueError:
            return np.inf

    distinct, which = np.unique(np.floor(days), return_inverse=True)
    return np.array([midnight(day) for day in distinct])[which] + days % 1
