"""The times of a table's rows, from one column or from several."""

import logging
import re
from collections.abc import Collection, Mapping, Sequence
from datetime import datetime, timedelta
from typing import get_args

import numpy as np

from xdineof.conventions import calendars
from xdineof.reading.points import cells
from xdineof.reading.points.cells import BadCell
from xdineof.reading.points.in_situ import DateOrder
from xdineof.reading.points.names import Heading

logger = logging.getLogger(__name__)
_PARTS = ("year", "month", "day", "hour", "minute", "second")
CLOCKS = ("date", "time", "day_of_year", *_PARTS)
Columns = dict[str, list[str]]


def needed(roles: Collection[str | None]) -> list[str]:
    """Those of `CLOCKS` that are read where a table has these roles."""
    spare = {*_PARTS[:3], "day_of_year"} if "date" in roles else set()
    if "year" not in roles or ("month" in roles and "day" in roles):
        spare.add("day_of_year")
    return [key for key in CLOCKS if key not in spare]


def read(
    columns: Columns,
    headings: Mapping[str, Heading],
    marks: set[str],
    calendar: str | None,
    order: str | None,
) -> tuple[np.ndarray, np.ndarray]:
    """As `InSituPoints.days` and `slack`. The texts of dates are left in `columns` as `moment`."""
    for heading in (headings[key] for key in CLOCKS if key in headings):
        text = f"{heading.text} {heading.units}"
        if re.search(r"(?i:local|(utc|gmt) ?[+-] ?0?[1-9])|\b[A-Z]{1,2}[SDE]T\b", text):
            logger.warning("Taking the times under %r as UTC", heading.text)
    units = {key: heading.units for key, heading in headings.items()}
    lead = next(key for key in ("date", "year", "time") if key in columns)
    if calendar is None:
        try:
            days = cells.numbers(columns[lead], marks)
        except BadCell as fault:
            remedy = "is not a number, and the result has no dates; give numbers on its time axis"
            raise BadCell(fault.cell, remedy) from None
        return days, np.zeros(len(days))
    if " since " in units[lead].lower():
        days = cells.numbers(columns[lead], marks)
        known = np.isfinite(days)
        try:
            stamps = calendars.from_numbers(days[known], units[lead].lower(), calendar)
        except ValueError:
            stamps = None
        if stamps is None:
            raise BadCell(columns[lead][known.argmax()], f"is no date in {units[lead][:60]!r}")
        days[known] = stamps / calendars.DAY
        return days, np.zeros(len(days))
    if (
        lead == "year"
        and "time" in columns
        and any(len(t) > 9 for t in columns["time"][:99] if t[:4].isdigit())
    ):
        lead = "time"
    if stated := re.match(r"([dmy])\1*[-/.]([dmy])\2*[-/.]([dmy])", units[lead].lower()):
        order = order or next((o for o in get_args(DateOrder) if tuple(o) == stated.groups()), None)
    if lead == "year" and headings[lead].key == "yy":
        columns[lead] = list(map(_full_year, columns[lead]))
    if "time" in headings and headings["time"].key == "hhmm":
        columns["time"] = [t.zfill(4) if t.isdecimal() else t for t in columns["time"]]
    columns["moment"] = _joined(columns, lead)
    middle, slack = cells.dates(columns["moment"], order, calendar).T
    return middle, slack


def _joined(columns: Columns, lead: str) -> list[str]:
    """Each row's date and time of day as one text."""
    days = columns[lead]
    if lead == "time":
        return days

    def parts(keys: Sequence[str], separator: str) -> list[str]:
        present = [columns[key] for key in keys if key in columns]
        rows = (
            [part.removesuffix(".0").zfill(2) for part in row if part]
            for row in zip(*present, strict=True)
        )
        return [separator.join(row) if len(row) == len(present) else "" for row in rows]

    if lead == "year" and "day_of_year" in columns:
        days = list(map(_of_year, days, columns["day_of_year"]))
        if "time" in columns or "hour" in columns:
            days = [day[:10] for day in days]
    elif lead == "year":
        days = parts(_PARTS[:3] if "month" in columns else _PARTS[:1], "-")
    clocks = columns.get("time") or (parts(_PARTS[3:], ":") if "hour" in columns else None)
    if clocks is None:
        return days
    return [
        _at(day, clock) if day and clock else day for day, clock in zip(days, clocks, strict=True)
    ]


def _at(day: str, clock: str) -> str:
    if re.match(r"\d{4}-\d\d-\d\d", clock):
        return clock
    if re.fullmatch(r"\d{3,4}|\d{6}", clock):
        clock = ":".join(re.findall("..", clock.zfill(4)))
    # Spreadsheets write a date alone with a time of midnight.
    return f"{re.sub(r'[t ]0?0:00(:00)?$', '', day)} {clock}"


def _full_year(year: str) -> str:
    return str(cells.full_year(year)) if year.isdecimal() else year


def _of_year(year: str, day: str) -> str:
    """The first of January is day 1, and a fraction is the time of day."""
    if not year or not day:
        return ""
    try:
        start = datetime(int(year.removesuffix(".0")), 1, 1)
        moment = start + timedelta(seconds=round((float(day.replace(",", ".")) - 1) * 86_400))
        if moment.year != start.year:
            raise ValueError
    except (ValueError, OverflowError):
        raise BadCell(day, f"is no day of the year {year[:20]}; count from 1") from None
    return moment.isoformat(" ") if re.search(r"[.,]\d*[1-9]", day) else moment.date().isoformat()
