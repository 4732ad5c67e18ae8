"""Dates as whole milliseconds since 1970 in a CF calendar, read from texts and numbers."""

import re
import warnings
from datetime import date, timedelta
from typing import Any, NamedTuple

import cftime
import numpy as np

DAY = 86_400_000
GREGORIAN = "proleptic_gregorian"
_CALENDARS = {
    **dict.fromkeys(("", "standard", "gregorian", "proleptic", GREGORIAN), GREGORIAN),
    **dict.fromkeys(("noleap", "no_leap", "365_day", "365_days", "365"), "noleap"),
    **dict.fromkeys(("all_leap", "366_day", "366"), "all_leap"),
    **dict.fromkeys(("360_day", "360_days", "360"), "360_day"),
    "julian": "julian",
}
_UNITS = {
    **dict.fromkeys(("nanosecond", "ns"), 1e-6),
    **dict.fromkeys(("microsecond", "us"), 1e-3),
    **dict.fromkeys(("millisecond", "msec", "ms"), 1),
    **dict.fromkeys(("second", "sec", "s"), 1000),
    **dict.fromkeys(("minute", "min"), 60_000),
    **dict.fromkeys(("hour", "hr", "h"), 3_600_000),
    **dict.fromkeys(("day", "d"), DAY),
    "week": 7 * DAY,
}
_MONTHS_IN = {"month": 1, "year": 12, "yr": 12, "common_year": 12}
MONTH_NAMES = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MAX_MILLISECONDS = 2.0**52

_ZONE = r"\s*(?:z|utc|gmt)?\s*(?:(?P<sign>[+-])(?P<zh>\d\d?):?(?P<zm>\d\d)?)?"
_CLOCK = r"(?:[t_ ]\s*(?P<H>\d\d?)(?::(?P<M>\d\d?)(?::(?P<S>\d\d?(?:\.\d*)?))?)?(?: 0?0:00)?)?"
_FORMS = [
    re.compile(form)
    for form in (
        r"(?P<y>\d{4})(?:-?(?P<m>0[1-9]|1[0-2]))?",
        r"(?P<y>-?\d{1,5})-(?P<m>\d\d?)-(?P<d>\d\d?)" + _CLOCK + _ZONE,
        r"(?P<y>\d{4})[/.](?P<m>\d\d?)[/.](?P<d>\d\d?)" + _CLOCK + _ZONE,
        r"(?P<d>\d\d?)[- ](?P<m>[a-z]{3})[a-z]*[- ](?P<y>\d{4})" + _CLOCK + _ZONE,
        r"(?P<y>\d{4})(?P<m>\d\d)(?P<d>\d\d)"
        r"(?:[t_ ]?(?P<H>\d\d)(?::?(?P<M>\d\d)(?::?(?P<S>\d\d(?:\.\d*)?))?)?)?" + _ZONE,
    )
]


class Date(NamedTuple):
    """A date as written. What was left out is None."""

    year: int
    month: int | None = None
    day: int | None = None
    clock: int | None = None
    """Milliseconds from that day's midnight in UTC."""

    def start(self, calendar: str) -> int:
        month, day = (1 if part is None else part for part in (self.month, self.day))
        return midnight(self.year, month, day, calendar) + (self.clock or 0)

    def end(self, calendar: str) -> int:
        """The last millisecond of the year, month or day."""
        start = self.start(calendar)
        if self.clock is not None:
            return start
        if self.day is not None:
            return start + DAY - 1
        year, month = divmod(self.year * 12 + (self.month or 12), 12)
        return midnight(year, month + 1, 1, calendar) - 1


def calendar_named(name: str) -> str:
    if name not in _CALENDARS:
        raise ValueError(f"the calendar {name[:40]!r} is not one of CF's")
    return _CALENDARS[name]


def length_of(unit: str) -> float | None:
    """Return the milliseconds in a unit of time. Months and years have no fixed length."""
    return _UNITS.get(unit) or _UNITS.get(unit.removesuffix("s"))


def midnight(year: int, month: int, day: int, calendar: str) -> int:
    """`standard` is Julian before October 1582, as in the many axes that count from year 1."""
    if calendar == "standard" and (year > 1582 or year < 1):
        calendar = GREGORIAN
    if calendar == GREGORIAN and 1 <= year <= 9999:
        return (date(year, month, day) - date(1970, 1, 1)).days * DAY
    with warnings.catch_warnings(action="ignore"):
        epoch = cftime.datetime(1970, 1, 1, calendar=calendar)
        return (
            cftime.datetime(year, month, day, calendar=calendar).toordinal() - epoch.toordinal()
        ) * DAY


def parse_date(text: str) -> Date:
    """Read ISO 8601 and its common relatives, but no form whose day and month could be swapped."""
    cleaned = text.strip("\0 \t\n").lower()
    match = next(filter(None, (form.fullmatch(cleaned[:80]) for form in _FORMS)), None)
    if not match:
        raise ValueError(f"{text[:40]!r} is not a date such as 2003-11-01")
    part = match.groupdict()
    month = part["m"] and (MONTH_NAMES.index(part["m"]) + 1 if part["m"].isalpha() else part["m"])
    clock = None
    if part.get("H") or part.get("sign"):
        hour, minute, second = (float(part[key] or 0) for key in "HMS")
        if hour > 24 or minute > 59 or second >= 61:
            raise ValueError(f"{text[:40]!r} has no such time of day")
        zone = int(part["zh"] or 0) * 60 + int(part["zm"] or 0)
        minute += zone if part["sign"] == "-" else -zone
        clock = round(((hour * 60 + minute) * 60 + second) * 1000)
    day = part.get("d")
    return Date(int(part["y"]), int(month) if month else None, int(day) if day else None, clock)


def from_numbers(values: np.ndarray, units: str, calendar: str) -> np.ndarray | None:
    """Decode a CF time axis, or return None if `units` give no dates."""
    kind = calendar_named(calendar)
    if units.startswith("day as %y%m%d") or units == "yyyymmdd":
        days = [parse_date(f"{int(value):08d}").start(kind) for value in values]
        return np.array(days, np.int64) + np.rint(values % 1 * 86_400).astype(np.int64) * 1000
    match = re.fullmatch(r"(\w+?)s?\s+(?:since|after|from)\s+(.+)", units)
    if not match:
        return None
    unit = match[1] if match[1] in _UNITS or match[1] in _MONTHS_IN else match[1] + "s"
    try:
        origin = parse_date(match[2])
        start = origin.start("standard" if calendar in ("", "standard", "gregorian") else kind)
    except ValueError:
        return None
    if unit not in _UNITS and unit not in _MONTHS_IN:
        return None
    length = _UNITS.get(unit) or _MONTHS_IN[unit] * 31 * DAY
    if np.abs(values.astype(float)).max(initial=0) * length > _MAX_MILLISECONDS:
        raise ValueError("its times are beyond any date")
    if unit in _MONTHS_IN:
        return _from_months(values.astype(float) * _MONTHS_IN[unit], origin, kind)
    exact = start + np.rint(values.astype(float) * length).astype(np.int64)
    if values.dtype != np.float32:
        return exact
    # float32 cannot hold most half-hours: take the roundest time that it cannot tell apart.
    doubt = np.spacing(np.abs(values)).astype(float) * length / 2
    result = exact
    for step in (1000, 60_000, 300_000, 1_800_000):
        rounded = (exact + step // 2) // step * step
        result = np.where(np.abs(rounded - exact) <= doubt + 0.5, rounded, result)
    return result


def _from_months(months: np.ndarray, origin: Date, calendar: str) -> np.ndarray:
    """Count calendar months, as the providers of such axes mean them."""
    result = []
    for count in months + origin.year * 12 + (origin.month or 1) - 1:
        year, month = divmod(int(np.floor(count)), 12)
        first = Date(year, month + 1).start(calendar)
        length = Date(year, month + 1).end(calendar) + 1 - first
        into = min(((origin.day or 1) - 1) * DAY, length - DAY) + (origin.clock or 0)
        result.append(first + into + round(count % 1 * length / 1000) * 1000)
    return np.array(result, np.int64)


def from_dates(values: np.ndarray) -> tuple[np.ndarray, str]:
    """Convert datetime64 values, or date objects of Python, pandas or cftime."""
    first = values[0]
    if isinstance(first, cftime.datetime):
        written = first.calendar or GREGORIAN
        stamps = [
            midnight(v.year, v.month, v.day, written)
            + round(((v.hour * 60 + v.minute) * 60 + v.second) * 1000 + v.microsecond / 1000)
            for v in values
        ]
        return np.array(stamps, np.int64), calendar_named(written)
    if values.dtype.kind == "O":
        values = np.array([_naive(value) for value in values], "datetime64[us]")
    if np.isnat(values).any():
        raise ValueError("some of its times are missing")
    if np.datetime_data(values.dtype)[0] in ("us", "ns"):
        values = values + np.timedelta64(500, "us")
    return values.astype("datetime64[ms]").astype(np.int64), GREGORIAN


def _naive(value: Any) -> Any:
    if hasattr(value, "to_timestamp"):
        return value.to_timestamp()
    if not isinstance(value, date):
        raise ValueError("its times are neither dates nor numbers")
    shift = value.utcoffset() if hasattr(value, "utcoffset") else None
    return value if shift is None else (value - shift).replace(tzinfo=None)


def to_dates(stamps: np.ndarray, calendar: str) -> np.ndarray:
    if calendar == GREGORIAN:
        dates = stamps.astype("datetime64[ms]")
        fits = np.abs(stamps).max(initial=0) < 9.2e12
        return dates.astype("datetime64[ns]") if fits else dates
    epoch = cftime.num2date(0, "days since 1970-01-01", calendar)
    return np.array([epoch + timedelta(milliseconds=int(stamp)) for stamp in stamps], object)
