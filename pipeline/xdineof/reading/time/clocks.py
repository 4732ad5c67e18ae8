"""Finding the times that a file means, where its time axis does not give them as CF would."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from xdineof.conventions import calendars
from xdineof.conventions.calendars import DAY
from xdineof.reading.formats.raw import RawDataset, RawVariable
from xdineof.reading.time.date_patterns import ordinal_day
from xdineof.reading.time.dating import Times, axis_times
from xdineof.reading.values.decoding import decoded

_ZONES = {
    "wet": 0,
    "west": 1,
    "cet": 1,
    "met": 1,
    "mez": 1,
    "cest": 2,
    "mesz": 2,
    "eet": 2,
    "eest": 3,
    "msk": 3,
    "awst": 8,
    "hkt": 8,
    "sgt": 8,
    "jst": 9,
    "kst": 9,
    "aest": 10,
    "aedt": 11,
    "nzst": 12,
    "nzdt": 13,
    "edt": -4,
    "est": -5,
    "mdt": -6,
    "mst": -7,
    "pdt": -7,
    "pst": -8,
    "akdt": -8,
    "akst": -9,
    "hst": -10,
}
"""Hours east of Greenwich. CST, IST and BST are left out, since each names several zones."""

_FIELDS = {
    "date": r"dates?|yyyymmdd|ymd",
    "year": r"years?|yr|yyyy",
    "month": r"months?|mon|mo",
    "day": r"days?|dd|day_?of_?month",
    "day of year": r"doy|day_?of_?year|j(ulian_?)?day|yday",
    "hour": r"hours?|hr|hh",
    "minute": r"min(ute)?s?",
    "second": r"sec(ond)?s?|datesec|ss",
    "hhmm": r"hhmm",
    "hhmmss": r"hhmmss|hms",
}
_OF_DAY = {"hour": (3_600_000, 24), "minute": (60_000, 60), "second": (1000, 86_400)}
"""The milliseconds in each field of a time of day, and its largest value."""


def times_as_meant(dataset: RawDataset, clock: RawVariable | None, dim: str | None) -> Times | None:
    """Return the times of the images along `dim`, or None if nothing in the dataset tells them."""
    times = axis_times(clock := _with_zone_in_hours(clock)) if clock else None
    if clock and times and times.calendar:
        return _within_bounds(dataset, clock, times)
    if written := _from_fields(dataset, clock, dim):
        return written
    unit = clock.text("units").partition(" ")[0] if clock and clock.numeric else ""
    if times and times.days is not None and (length := calendars.length_of(unit)):
        return Times(times.days * length / DAY, None, "elapsed")
    return times


def _with_zone_in_hours(clock: RawVariable) -> RawVariable:
    start, _, zone = clock.text("units").rpartition(" ")
    if " since " not in start or zone not in _ZONES:
        return clock
    midnight = "" if ":" in start else " 00:00"
    units = f"{start}{midnight} {_ZONES[zone]:+03d}:00"
    return replace(clock, attrs={**clock.attrs, "units": units})


def _within_bounds(dataset: RawDataset, clock: RawVariable, times: Times) -> Times:
    """Move the means of days or months to their middles, if they are stamped at their ends.

    The end of January is the first instant of February, and would pass for that month.
    """
    bounds = dataset.variables.get(next(iter(clock.listed("bounds")), ""))
    if not bounds or times.days is None or np.prod(bounds.shape) != 2 * len(times.days):
        return times
    meaning = {key: clock.text(key) for key in ("units", "calendar")}
    try:
        ends = axis_times(replace(bounds, attrs={**meaning, **bounds.attrs}))
    except (ValueError, OverflowError):
        return times
    if not ends or ends.days is None or ends.calendar != times.calendar:
        return times
    is_turned = len(bounds.dims) == 2 and bounds.dims[1] in clock.dims
    first, last = ends.days.reshape(2, -1) if is_turned else ends.days.reshape(-1, 2).T
    if not (np.array_equal(last, times.days) and (last - first >= 1).all()):
        return times
    return Times((first + last) / 2, times.calendar, "bounds")


def _from_fields(dataset: RawDataset, clock: RawVariable | None, dim: str | None) -> Times | None:
    """Read dates that are written as plain numbers, such as 20170831 with an hour beside it."""
    fields: dict[str, np.ndarray] = {}
    for variable in dataset.variables.values():
        name = variable.name.lower()
        field = next((key for key, names in _FIELDS.items() if re.fullmatch(names, name)), None)
        if field and variable.numeric and variable.dims == ((dim,) if dim else ()):
            fields.setdefault(field, decoded(variable).astype(float).reshape(-1))
    if clock and clock.numeric and not {"date", "year"} & set(fields):
        fields["date"] = decoded(clock).astype(float).reshape(-1)
    try:
        calendar = calendars.calendar_named(clock.text("calendar") if clock else "")
        stamps = np.add(_dates(fields, calendar), _times_of_day(fields))
    except (KeyError, ValueError, OverflowError):
        return None
    return Times(stamps / DAY, calendar, "numbers")


def _dates(fields: Mapping[str, np.ndarray], calendar: str) -> list[int]:
    """Raise a `KeyError` or a `ValueError` unless the fields give a date for every image."""
    if "date" in fields:
        return [_written_date(number, calendar) for number in fields["date"]]
    years = [_year(year) for year in fields["year"]]
    if "month" not in fields:
        days = fields["day of year" if "day of year" in fields else "day"]
        return [_in_year(year, day) for year, day in zip(years, days, strict=True)]
    days = fields.get("day", np.ones(len(years)))
    return [
        calendars.midnight(year, int(month), int(day), calendar) + round(day % 1 * DAY)
        for year, month, day in zip(years, fields["month"], days, strict=True)
    ]


def _year(number: float) -> int:
    if number % 1 or not 1800 <= number < 2200:
        raise ValueError("not a year")
    return int(number)


def _in_year(year: int, day: float) -> int:
    return ordinal_day(year, int(day)) + round(day % 1 * 86_400) * 1000


def _written_date(number: float, calendar: str) -> int:
    """Read YYYYMM, YYYYDDD, or YYYYMMDD with any of the hour, the minute and the second."""
    digits = str(int(number))
    year = _year(int(digits[:4]))
    if len(digits) == 7:
        return _in_year(year, number % 1000)
    if len(digits) not in (6, 8, 10, 12, 14) or (number % 1 and len(digits) != 8):
        raise ValueError("not a date")
    return calendars.parse_date(digits).start(calendar) + round(number % 1 * 86_400) * 1000


def _times_of_day(fields: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return the milliseconds since midnight."""
    if (packed := fields.get("hhmmss", 100 * fields.get("hhmm", np.array([])))).size:
        fields = {"hour": packed // 10_000, "minute": packed // 100 % 100, "second": packed % 100}
    total = np.zeros(1)
    for field, (milliseconds, largest) in _OF_DAY.items():
        values = fields.get(field, np.zeros(1))
        if not ((values >= 0) & (values <= largest)).all():
            raise ValueError("not a time of day")
        total = total + values * milliseconds
    return np.rint(total)
