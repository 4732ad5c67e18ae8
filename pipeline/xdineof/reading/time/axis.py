"""The time axis."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from xdineof.conventions.calendars import DAY, Date, calendar_named, parse_date, to_dates
from xdineof.errors import InputError


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """Strictly ascending times."""

    dim: str
    values: np.ndarray
    """datetime64, cftime dates, or plain numbers where the input has no dates."""
    days: np.ndarray
    """float64 days since 1970-01-01 in `calendar`, or the plain numbers."""
    calendar: str | None
    """The CF calendar; proleptic_gregorian for datetime64, None without dates."""

    def __len__(self) -> int:
        return len(self.days)

    @classmethod
    def from_days(cls, dim: str, days: np.ndarray, calendar: str | None) -> Self:
        """The axis with these `days`, rounded to the millisecond if they are dates."""
        days = np.array(days, np.float64)
        if calendar is None:
            return cls(dim, days.copy(), days, None)
        calendar = calendar_named(calendar.lower())
        stamps = np.rint(days * DAY).astype(np.int64)
        return cls(dim, to_dates(stamps, calendar), stamps / DAY, calendar)

    def day_of(self, iso_text: str, end: bool = False) -> float:
        """An ISO date in the units of `days`: the first or last instant of what it names."""
        return day_of(iso_text, self.calendar, end)

    def year_phase(self) -> np.ndarray:
        """The share of its year that has passed at each time."""
        if self.calendar is None:
            raise InputError(
                "a seasonal cycle needs dates, and the input has none; add a time axis"
            )
        if self.values.dtype.kind == "M":
            years = self.values.astype("datetime64[Y]").astype(np.int64) + 1970
        else:
            years = np.array([value.year for value in self.values])
        distinct, which = np.unique(years, return_inverse=True)
        starts = np.array([Date(int(year)).start(self.calendar) for year in distinct]) / DAY
        ends = np.array([Date(int(year)).end(self.calendar) + 1 for year in distinct]) / DAY
        return (self.days - starts[which]) / (ends - starts)[which]

    def label(self, i: int) -> str:
        """Time `i` in ISO form, without the parts that are zero at its end."""
        if self.calendar is None:
            return f"{self.days[i]:.12g}"
        date = to_dates(np.rint(self.days[[i]] * DAY).astype(np.int64), self.calendar)[0]
        if isinstance(date, np.datetime64):
            text = str(np.datetime_as_string(date, unit="ms"))
        else:
            text = date.isoformat(timespec="milliseconds")
        return text.removesuffix(".000").removesuffix(":00").removesuffix("T00:00")


def day_of(text: str, calendar: str | None, end: bool = False) -> float:
    if calendar is None:
        try:
            return float(text)
        except ValueError:
            raise InputError(
                f"the input has no dates to compare with {text[:40]!r}; "
                "give a number on its time axis"
            ) from None
    try:
        date = parse_date(text)
        if calendar == "360_day" and date.day == 31:
            date = date._replace(day=30)
        return (date.end(calendar) if end else date.start(calendar)) / DAY
    except ValueError:
        raise InputError(
            f"{text[:40]!r} is not a date in the {calendar} calendar; "
            "write it as 2003, 2003-11, 2003-11-01 or 2003-11-01T12:00"
        ) from None
