"""The text files of the National Data Buoy Center, historical and real-time."""

import re
from dataclasses import replace

from xdineof.reading.points import table
from xdineof.reading.points.names import Heading
from xdineof.reading.points.table import Table

_OWN_NAME = re.compile(r"\b([WOA]TMP|WSPD|WVHT|WDIR|SRAD1)\b", re.IGNORECASE)
_TEMPERATURES = ("WTMP", "OTMP", "ATMP", "DEWP")
_NINES = {
    (99, 999, 9999): (
        *_TEMPERATURES,
        *("WSPD", "GST", "WVHT", "DPD", "APD", "VIS", "PTDY", "TIDE"),
        *("COND", "SAL", "O2PPM", "CLCON", "TURB", "PH"),
    ),
    (999, 9999): ("WDIR", "WD", "MWD", "GDR", "O2%", "EH"),
    (9999,): ("PRES", "BAR", "BARO", "DEPTH", "HEIGHT", "SRAD1", "SWRAD", "LWRAD"),
}
"""Historical files mark a gap with nines, more of them where 99 or 999 can be measured."""
_CODES = {name: codes for codes, names in _NINES.items() for name in names}


def open_table(text: str, source: object) -> Table | None:
    """None if the text is of another format."""
    start = text[: table.MAX_HEADER]
    found = table.open_table(text, _is_header, source) if _OWN_NAME.search(start) else None
    if found is None:
        return None
    names = [heading.text.upper() for heading in found.headings]
    comments = (re.findall(r'[^\s,;|"#]+', line) for line in start.splitlines() if line[:1] == "#")
    units = next((words for words in comments if {"yr", "mo"} <= set(words)), [])
    if len(units) != len(names):  # Files from before 2007 have no such line.
        units = ["degC" if name in _TEMPERATURES else "" for name in names]
    headings = [
        # PRES is that of the air, and no depth.
        heading._replace(units=own, role=None if heading.key == "pres" else heading.role)
        for heading, own in zip(found.headings, units, strict=True)
    ]
    # TIDE was added in the course of a year, whose earlier rows lack it.
    width = found.width - (names[found.width - 1] == "TIDE")
    codes = [_CODES.get(name, ()) for name in names]
    return replace(found, headings=headings, width=width, codes=codes)


def _is_header(headings: list[Heading]) -> bool:
    keys = {heading.key for heading in headings}
    dated = {"mm", "dd"} <= keys and bool({"yy", "yyyy"} & keys)
    return dated and any(map(_OWN_NAME.fullmatch, keys))
