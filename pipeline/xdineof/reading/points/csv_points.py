"""In-situ points from text: CSV as people save it, and the files of SeaBASS and NDBC."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xdineof.errors import InputError
from xdineof.reading.points import cells, csv_times, ndbc, seabass, table
from xdineof.reading.points.cells import BadCell, tidy
from xdineof.reading.points.csv_times import CLOCKS, Columns
from xdineof.reading.points.in_situ import GEOGRAPHIC, InSituPoints, PointOptions, Wanted
from xdineof.reading.points.names import Heading, choose, plain
from xdineof.reading.points.table import Table

MAX_LINES = 1_000_000
_HEMISPHERES = {"latitude": "ns", "longitude": "ew"}


def read_csv(data: bytes, source: object, wanted: Wanted, options: PointOptions) -> InSituPoints:
    opened = _open(table.decode(data, source), source, wanted)
    roles = [_role(heading, wanted) for heading in opened.headings]
    constants = {key: text for key, text in opened.constants.items() if key not in roles}
    placed = bool(options.position) and not set(GEOGRAPHIC) & set(roles)
    if options.position and placed:
        constants |= dict(zip(GEOGRAPHIC, map(repr, options.position), strict=True))
    if lacking := [axis for axis in wanted.axes if axis not in (*roles, *constants)]:
        remedy = "add such columns"
        if tuple(lacking) == GEOGRAPHIC:
            remedy += ", or give the place of a fixed station with --position LAT LON"
        raise InputError(f"{source} has no column for {' and '.join(lacking)}; {remedy}")

    if not {"date", "time", "year"} & {*roles, *constants}:
        raise InputError(f"{source} has no column for the date or the year; add one")

    places = _places(opened.headings, roles, constants, wanted, source)
    headings = {key: opened.headings[place] for key, place in places.items()}
    lines, columns, units = _collect(opened, places, constants, source)
    headings |= {key: headings[key]._replace(units=text) for key, text in units.items()}
    headings |= {key: Heading.of(key) for key in constants}
    try:
        points = _points(columns, headings, wanted, options)
    except BadCell as fault:
        line = next(
            lines[column.index(fault.cell)] for column in columns.values() if fault.cell in column
        )
        raise InputError(f"{source}, line {line}: {fault.cell[:60]!r} {fault}") from None
    return replace(points, used=points.used | {"position"}) if placed else points


def _role(heading: Heading, wanted: Wanted) -> str | None:
    own = [] if wanted.axes == GEOGRAPHIC else wanted.axes
    if wanted.calendar is None and heading.key in ("t", "image", "day"):
        return "time"
    return next((axis for axis in own if plain(axis) == heading.key), heading.role)


def _open(text: str, source: object, wanted: Wanted) -> Table:
    def naming(*axes: str) -> Table | None:
        def is_header(headings: list[Heading]) -> bool:
            roles = {_role(heading, wanted) for heading in headings}
            return roles >= set(axes) and bool(roles & {"date", "time", "year"})

        return table.open_table(text, is_header, source, strict=not axes)

    if max(map(text.count, "\r\n")) > MAX_LINES:
        raise InputError(f"{source} has over {MAX_LINES:,} lines; select rows, or use NetCDF")
    opened = seabass.open_table(text, source) or ndbc.open_table(text, source)
    opened = opened or naming(*wanted.axes) or naming()
    if opened is None:
        raise InputError(
            f"{source} has no header row that names the time, {' and '.join(wanted.axes)}; "
            f"add one such as time,{','.join(wanted.axes)},{wanted.variable}"
        )
    return opened


def _places(
    headings: list[Heading],
    roles: list[str | None],
    constants: dict[str, str],
    wanted: Wanted,
    source: object,
) -> dict[str, int]:
    """The column of each role that is needed, and of the value."""
    needed = [*wanted.axes, *csv_times.needed({*roles, *constants})]
    places = {key: roles.index(key) for key in needed if key in roles}
    for key in needed:
        if (
            len(same := [repr(h.text) for h, r in zip(headings, roles, strict=True) if r == key])
            > 1
        ):
            raise InputError(f"{source} gives the {key} in {' and '.join(same[:2])}; keep one")
    free = [place for place in range(len(headings)) if roles[place] not in needed]
    places["value"] = free[choose([headings[place] for place in free], wanted, source)]
    if depths := [p for p in free if roles[p] == "depth" and p != places["value"]]:
        places["depth"] = min(depths, key=lambda place: "pres" in headings[place].key)
    return places


def _collect(
    opened: Table, places: dict[str, int], constants: dict[str, str], source: object
) -> tuple[list[int], Columns, dict[str, str]]:
    """The rows' lines, the tidied cells of each column, and what a row of units says."""
    lines: list[int] = []
    columns: Columns = {key: [] for key in (*places, *constants)}
    header = [heading.text for heading in opened.headings]
    codes = {key: opened.codes[place] for key, place in places.items() if opened.codes}
    above = [{key: header[place] for key, place in places.items()}]
    units: dict[str, str] = {}
    for count, (line, row) in enumerate(opened.rows):
        own = {key: row[place].strip() if place < len(row) else "" for key, place in places.items()}
        is_note = sum(bool(cell.strip()) for cell in row) == 1 and not row[0][:1].isdigit()
        is_note &= len(header) > 1
        if own in above:
            continue  # Files joined end to end repeat their header.
        if count == 0 and len(row) >= opened.width and _is_units(own):
            units = {key: text.strip("()[]") for key, text in own.items() if tidy(text)}
            above.append(own)
            continue
        # Either way cells may have moved, as they do when decimal commas go unquoted.
        if not is_note and (len(row) < opened.width or any(map(str.strip, row[len(header) :]))):
            raise InputError(
                f"{source}, line {line}: {len(row)} cells under a header of {len(header)}; "
                "give every row all its cells, and quote those that contain the separator"
            )
        lines.append(line)
        own = {key: tidy(text) for key, text in own.items()}
        own |= {k: "" for k in codes if table.number(own[k].replace(",", ".")) in codes[k]}
        own |= constants
        # A row without a value or a time is only counted, so what else it holds cannot matter.
        empty = is_note or not own["value"] or not any(own.get(key) for key in CLOCKS)
        for key, text in own.items():
            columns[key].append("" if empty else text)
    if not lines:
        raise InputError(f"{source} has no rows below its header; give a file with points")
    return lines, columns, units


def _is_units(row: dict[str, str]) -> bool:
    """Units may have digits, as mg m-3 does, but do not start with one. A dash is none."""
    texts = [tidy(text) for text in row.values()]
    return (any(texts) or "-" in row.values()) and not any(
        re.match(r"[-+.,]?\d", text) for text in texts if text != "1"
    )


def _points(
    columns: Columns, headings: dict[str, Heading], wanted: Wanted, options: PointOptions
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
            heading = headings[axis].key + " " + plain(headings[axis].units)
            positions.append(_degrees(columns[axis], axis, heading, options.missing_value))
        else:
            positions.append(cells.numbers(columns[axis], marks))
    days, slack = csv_times.read(columns, headings, marks, wanted.calendar, options.date_order)
    depths = _depths(columns["depth"], marks, options) if "depth" in columns else None

    used = set()
    if options.date_order and cells.takes_order(columns.get("moment", ())):
        used.add("date_order")
    if options.missing_value:
        angles = (cells.angles(columns[a], h) for a, h in _HEMISPHERES.items() if geographic)
        if any(np.isin(own, options.missing_value).any() for own in (values, *angles)):
            used.add("missing_value")
    value = headings["value"]
    return InSituPoints(
        value.text, value.units, values, positions, days, slack, depths, frozenset(used)
    )


def _depths(column: list[str], marks: set[str], options: PointOptions) -> np.ndarray | None:
    try:
        return cells.numbers(column, cells.decimal_marks(column, small=False) or marks)
    except BadCell:
        if options.level is not None:
            raise
        return None  # Texts such as "surface" do no harm while no level is asked for.


def _degrees(column: list[str], axis: str, heading: str, missing: Sequence[float]) -> np.ndarray:
    limit = 90 if axis == "latitude" else 360
    degrees = cells.angles(column, _HEMISPHERES[axis])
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
