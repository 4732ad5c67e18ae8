"""In-situ points from a CSV file as people save it."""

import logging
import re
from collections.abc import Sequence
from typing import get_args

import numpy as np

from xdineof.commands.validate import cells, table
from xdineof.commands.validate.cells import BadCell, tidy
from xdineof.commands.validate.names import Heading, choose, plain
from xdineof.commands.validate.request import GEOGRAPHIC, DateOrder, InSituPoints, Request, Wanted
from xdineof.conventions import calendars
from xdineof.errors import InputError

logger = logging.getLogger(__name__)
MAX_BYTES, MAX_LINES = 200_000_000, 1_000_000
_PARTS = ("year", "month", "day", "hour", "minute", "second")
_CLOCKS = ("date", "time", *_PARTS)
_SURFACE_DEPTH = 10
Columns = dict[str, list[str]]


def read_csv(data: bytes, source: object, wanted: Wanted, request: Request) -> InSituPoints:
    def role(heading: Heading) -> str | None:
        own = [] if wanted.axes == GEOGRAPHIC else wanted.axes
        if wanted.calendar is None and heading.key in ("t", "image", "day"):
            return "time"
        return next((axis for axis in own if plain(axis) == heading.key), heading.role)

    def is_header(headings: list[Heading]) -> bool:
        roles = set(map(role, headings))
        return roles >= set(wanted.axes) and bool(roles & {"date", "time", "year"})

    text = table.decode(data, source)
    if max(map(text.count, "\r\n")) > MAX_LINES:
        raise InputError(f"{source} has over {MAX_LINES:,} lines; select rows, or use NetCDF")
    opened = table.open_table(text, is_header, source)
    if opened is None:
        raise InputError(
            f"{source} has no header row that names the time, {' and '.join(wanted.axes)}; "
            f"add one such as time,{','.join(wanted.axes)},{wanted.variable}"
        )
    headings, rows = opened
    places = _places(headings, list(map(role, headings)), wanted, source)
    units = {key: headings[place].units for key, place in places.items()}
    lines, columns = _collect(rows, headings, places, units, source)
    try:
        points = _points(columns, headings, places, units, wanted, request)
    except BadCell as fault:
        line = next(
            lines[column.index(fault.cell)] for column in columns.values() if fault.cell in column
        )
        raise InputError(f"{source}, line {line}: {fault.cell[:60]!r} {fault}") from None
    _warn_of_depths(columns.get("depth", ()), source)
    return points


def _places(
    headings: list[Heading], roles: list[str | None], wanted: Wanted, source: object
) -> dict[str, int]:
    """The column of each role that is needed, and of the value."""
    needed = [*wanted.axes, *_CLOCKS]
    if "date" in roles:
        needed = [key for key in needed if key not in _PARTS[:3]]
    places = {key: roles.index(key) for key in (*needed, "depth") if key in roles}
    for key in needed:
        if (
            len(same := [repr(h.text) for h, r in zip(headings, roles, strict=True) if r == key])
            > 1
        ):
            raise InputError(f"{source} gives the {key} in {' and '.join(same[:2])}; keep one")
    free = [place for place in range(len(headings)) if roles[place] not in needed]
    places["value"] = free[choose([headings[place].text for place in free], wanted, source)]
    return places


def _collect(
    rows: table.Rows,
    headings: list[Heading],
    places: dict[str, int],
    units: dict[str, str],
    source: object,
) -> tuple[list[int], Columns]:
    """The tidied cells of each column. A row of units below the header goes into `units`."""
    lines: list[int] = []
    columns: Columns = {key: [] for key in places}
    header = [heading.text for heading in headings]
    width = max(place for place, text in enumerate(header) if text) + 1
    for count, (line, row) in enumerate(rows):
        own = {key: row[place].strip() if place < len(row) else "" for key, place in places.items()}
        is_note = sum(bool(cell.strip()) for cell in row) == 1 and not row[0][:1].isdigit()
        if count == 0 and len(row) >= width and _is_units(own):
            units.update({key: text.strip("()[]") for key, text in own.items() if tidy(text)})
            continue
        if all(own[key] == header[place] for key, place in places.items()):
            continue  # Files joined end to end repeat their header.
        # Either way cells may have moved, as they do when decimal commas go unquoted.
        if not is_note and (len(row) < width or any(map(str.strip, row[len(header) :]))):
            raise InputError(
                f"{source}, line {line}: {len(row)} cells under a header of {len(header)}; "
                "give every row all its cells, and quote those that contain the separator"
            )
        lines.append(line)
        own = {key: tidy(text) for key, text in own.items()}
        # A row without a value or a time is only counted, so what else it holds cannot matter.
        empty = is_note or not own["value"] or not any(own.get(key) for key in _CLOCKS)
        for key, text in own.items():
            columns[key].append("" if empty else text)
    if not lines:
        raise InputError(f"{source} has no rows below its header; give a file with points")
    return lines, columns


def _is_units(row: dict[str, str]) -> bool:
    """Units may have digits, as mg m-3 does, but do not start with one."""
    texts = [tidy(text) for text in row.values()]
    return any(texts) and not any(re.match(r"[-+.,]?\d", text) for text in texts if text != "1")


def _points(
    columns: Columns,
    headings: list[Heading],
    places: dict[str, int],
    units: dict[str, str],
    wanted: Wanted,
    request: Request,
) -> InSituPoints:
    geographic = wanted.axes == GEOGRAPHIC
    marks = cells.decimal_marks(columns["value"], small=False) or {
        mark
        for axis in wanted.axes
        if axis not in wanted.labelled
        for mark in cells.decimal_marks(columns[axis], geographic)
    }
    values = cells.numbers(columns["value"], marks)
    positions = []
    for axis in wanted.axes:
        if axis in wanted.labelled:
            positions.append(np.array(columns[axis]))
        elif geographic:
            heading = headings[places[axis]].key + " " + plain(units[axis])
            positions.append(_degrees(columns[axis], axis, heading, request.missing_value))
        else:
            positions.append(cells.numbers(columns[axis], marks))
    for key in set(_CLOCKS) & set(places):
        text = f"{headings[places[key]].text} {units[key]}"
        if re.search(r"(?i:local|(utc|gmt) ?[+-] ?0?[1-9])|\b[A-Z]{1,2}[SDE]T\b", text):
            logger.warning("Taking the times under %r as UTC", headings[places[key]].text)
    days, slack = _times(columns, units, marks, wanted.calendar, request.date_order)
    return InSituPoints(
        headings[places["value"]].text, units["value"], values, positions, days, slack
    )


def _degrees(column: list[str], axis: str, heading: str, missing: Sequence[float]) -> np.ndarray:
    hemispheres, limit = ("ns", 90) if axis == "latitude" else ("ew", 360)
    degrees = cells.angles(column, hemispheres)
    degrees[np.isin(degrees, missing)] = np.nan
    if (beyond := np.flatnonzero(abs(degrees) > limit)).size:
        raise BadCell(
            column[beyond[0]],
            f"is not a {axis}; check the order of the columns, or declare it with --missing-value",
        )
    if re.search(
        r"(lat|lon|long|tude|deg|degrees?| )(s|south|w|west)( |$)",
        heading.replace("degrees", "deg"),
    ):
        return np.where(
            [cell[-1:].isalpha() or cell[:1].isalpha() for cell in column], degrees, -degrees
        )
    return degrees


def _times(
    columns: Columns,
    units: dict[str, str],
    marks: set[str],
    calendar: str | None,
    order: str | None,
) -> tuple[np.ndarray, np.ndarray]:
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

    if lead == "year":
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


def _warn_of_depths(column: Sequence[str], source: object) -> None:
    try:
        depths = abs(cells.numbers(column, cells.decimal_marks(column, small=True)))
    except BadCell:
        return
    if deep := np.count_nonzero(depths > _SURFACE_DEPTH):
        logger.warning(
            "%d points of %s lie deeper than %d, and are compared like the rest",
            *(deep, source, _SURFACE_DEPTH),
        )
