"""SeaBASS files: a header of /keyword=value lines, which names the columns, and bare rows."""

import io
import re
from collections.abc import Mapping
from datetime import datetime, timedelta
from itertools import islice

from xdineof.errors import InputError
from xdineof.reading.points import table
from xdineof.reading.points.names import Heading
from xdineof.reading.points.table import Table

MAX_HEADER_LINES = 10_000
STATION_DEGREES, STATION_TIME = 0.02, timedelta(hours=3)
"""A ship drifts during a cast, so a header's bounds this close together still give one station."""

_BEGIN = re.compile(r'^[ \t"#]*/(begin_header|fields ?=)', re.IGNORECASE | re.MULTILINE)
_DELIMITERS = {"comma": ",", "tab": "\t", "space": " ", "semicolon": ";"}
_CODES = ("missing", "below_detection_limit", "above_detection_limit")


def open_table(text: str, source: object) -> Table | None:
    """None if the text is of another format."""
    if not _BEGIN.search(text[: table.MAX_HEADER].replace("\r", "\n")):
        return None
    lines = io.StringIO(text, newline=None)
    header, number = _header(lines, source)
    if _BEGIN.search(body := lines.read()):
        raise InputError(f"{source} has a second header; give SeaBASS files one by one, as a glob")
    names = header.get("fields", "").split(",")
    if not names[0]:
        raise InputError(f"{source} does not name its columns; add a line /fields= to its header")
    units = header.get("units", "").split(",")
    if len(units) != len(names):
        units = [""] * len(names)  # Nothing shows which of them is lacking.
    headings = [Heading.in_units(*pair) for pair in zip(names, units, strict=True)]
    listed = (code for key in _CODES for code in header.get(key, "").split(","))
    codes = {value for code in listed if (value := table.number(code)) is not None}
    rows = table.rows(io.StringIO(body), _delimiter(header, body, source), number, source, "!#")
    roles = {heading.role for heading in headings}
    constants = _position(header) | _moment(header, roles, source)
    if table.number(depth := header.get("measurement_depth", "")) not in (None, *codes):
        constants["depth"] = depth
    return Table(headings, rows, len(headings), [codes] * len(headings), constants)


def _header(lines: io.StringIO, source: object) -> tuple[dict[str, str], int]:
    """The values by their keywords, without [DEG] and [GMT], and the number of the last line."""
    header: dict[str, str] = {}
    for number, line in enumerate(islice(lines, MAX_HEADER_LINES), 1):
        # A spreadsheet pads the lines, and the archive's match-up files put # before them.
        bare = line[: table.MAX_HEADER * 5].strip(' \t\n",;').lstrip("#")
        key, _, value = bare.partition("=")
        key = key.strip().lower()
        if key.startswith("/end_header"):
            return header, number
        if key.startswith("/"):
            header[key[1:]] = re.sub(r"\[(deg|gmt|utc)\]$", "", value.strip(), flags=re.I).strip()
        elif "," in bare and line[:1].isalpha() and header:
            header.setdefault("fields", bare)
    raise InputError(f"{source} has a SeaBASS header without an end; add the line /end_header")


def _delimiter(header: Mapping[str, str], body: str, source: object) -> str:
    name = header.get("delimiter", "").lower()
    if not name:
        return "," if "," in body[: table.MAX_HEADER] else " "
    if name not in _DELIMITERS:
        raise InputError(f"{source} has /delimiter={name[:20]}; use comma, space or tab")
    return _DELIMITERS[name]


def _position(header: Mapping[str, str]) -> dict[str, str]:
    """The header bounds all rows, so it places them only if it is a point."""
    keys = ("north_latitude", "south_latitude", "east_longitude", "west_longitude")
    north, south, east, west = (table.number(header.get(key, "")) for key in keys)
    if north is None or south is None or east is None or west is None:
        return {}
    height, width = north - south, east - west
    if max(abs(height), abs(width)) > STATION_DEGREES + 1e-9 or abs(north) > 90:
        return {}
    return {"latitude": repr(south + height / 2), "longitude": repr(west + width / 2)}


def _moment(header: Mapping[str, str], roles: set[str | None], source: object) -> dict[str, str]:
    """What the header says of the date and time of all rows, where the columns do not."""
    if "date" in roles or ("year" in roles and roles & {"day", "day_of_year"}):
        return {}
    start, end = (
        [header.get(f"{edge}_{key}", header.get(f"start_{key}", "")) for key in ("date", "time")]
        for edge in ("start", "end")
    )
    if not roles & {"time", "hour"}:
        try:
            first, last = (datetime.strptime(" ".join(t), "%Y%m%d %H:%M:%S") for t in (start, end))
            if abs(last - first) <= STATION_TIME:
                return {"date": (first + (last - first) / 2).isoformat(" ", "seconds")}
        except ValueError:
            pass  # The date alone may still do.
    if start[0] == end[0] and re.fullmatch(r"\d{8}", start[0]):
        return {"date": start[0]}
    raise InputError(
        f"{source} has no date among its /fields, and no single one in /start_date and /end_date; "
        "add a column date"
    )
