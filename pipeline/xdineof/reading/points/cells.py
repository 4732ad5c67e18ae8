"""Numbers and dates as people write them. A whole column settles what one cell leaves open."""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from xdineof.conventions import calendars
from xdineof.conventions.calendars import DAY, GREGORIAN, MONTH_NAMES, Date

MISSING = {
    *("", "-", "--", "\u2013", "\u2014", ".", "?", "na", "n/a", "n.a.", "<na>", "nan", "nat"),
    *("null", "none", "nd", "n.d.", "mm", "missing", "#n/a", "#nv", "inf", "-inf"),
    *("#div/0!", "#value!", "#ref!", "#num!", "#null!", "#name?"),
}
_PLAIN = {0x200B: None, 0x2212: ord("-")} | {code + 0xFEE0: code for code in range(33, 127)}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d{1,3})?")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}({re.escape(mark)}\d{{3}})+") for mark in ".,' "}
_ANGLE = re.compile(
    r"([nsew])? ?([+-]?)([\d.,]+) ?[°º]?(?: ?(?<![\d.,])([\d.,]+) ?['\u2032]?"
    r"(?: ?(?<![\d.,])([\d.,]+) ?(?:\"|''|\u2033)?)?)? ?([nsew])?"
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ")
_THREE_PARTS = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?!\d)(.*)")
_DAY, _MONTH = r"(?P<d>\d\d?)(?:st|nd|rd|th|\.)?", r"(?P<m>[a-z]{3})[a-z]*\.?"
_YEAR = r"(?P<y>\d{4}|\d\d)(?![\d:])(?P<rest>.*)"
_NAMED = [
    re.compile(form)
    for form in (
        rf"(?P<y>\d{{4}})[- /]{_MONTH}[- /]{_DAY}(?P<rest>.*)",
        rf"{_DAY}[- /]?{_MONTH},?[- /]?{_YEAR}",
        rf"{_MONTH}[- /]{_DAY},?[- /]{_YEAR}",
    )
]
_HALF_DAY = re.compile(r"(?<![\d:])(\d\d?)((?::\d\d){0,2}) ?([ap])\.?m\.?")


class BadCell(ValueError):
    """Its text follows the value in a message."""

    def __init__(self, cell: str, fault: str) -> None:
        super().__init__(fault)
        self.cell = cell


def tidy(cell: str) -> str:
    """Lower case, with plain spaces and minus signs, and without a spreadsheet's text marks."""
    text = " ".join(cell[:200].translate(_PLAIN).lower().split())
    if text.startswith(("=", "'")):
        text = re.sub(r'^="(.*)"$|^\'([^\']*)\'?$', lambda match: match[1] or match[2] or "", text)
    return "" if text in MISSING else text


def _each(cells: Sequence[str], read: Callable[[str], Any], width: int = 1) -> np.ndarray:
    """Columns repeat themselves, so each distinct text is read once."""
    gap = np.nan if width == 1 else [np.nan] * width
    known = {cell: read(cell) if cell else gap for cell in dict.fromkeys(cells)}
    table = np.array(list(known.values()), float).reshape(-1, width)
    place = {cell: index for index, cell in enumerate(known)}
    return table[np.fromiter(map(place.__getitem__, cells), np.intp, len(cells))]


def decimal_marks(cells: Iterable[str], small: bool) -> set[str]:
    """The marks that must be decimal in these cells. `small` numbers have no thousands."""
    marks = set()
    for cell in set(cells):
        last = max(".,", key=cell.rfind)
        if last in cell and (small or not _GROUPED[last].fullmatch(cell)):
            marks.add(last)
    return marks


def numbers(cells: Sequence[str], marks: set[str]) -> np.ndarray:
    """`marks` are the decimal marks that the file is known to use."""
    return _each(cells, lambda cell: _number(cell, marks))[:, 0]


def _number(cell: str, marks: set[str]) -> float:
    text, last = cell, max(".,", key=cell.rfind)
    if _GROUPED[last].fullmatch(cell) and cell.count(last) == 1 and (marks or {"."}) != {last}:
        raise BadCell(cell, "could have a decimal or a thousands mark; use one decimal mark only")
    whole, _, fraction = text.rpartition(last) if text.count(last) == 1 else (text, "", "")
    for mark, form in _GROUPED.items():
        if form.fullmatch(whole):
            text = f"{whole.replace(mark, '')}.{fraction}"
    text = text.replace(",", ".")
    if not _NUMBER.fullmatch(text) or abs(float(text)) > 1e100:
        raise BadCell(cell, "is not a number; correct it or leave the cell empty")
    return float(text)


def angles(cells: Sequence[str], hemispheres: str) -> np.ndarray:
    """Decimal degrees, or degrees, minutes and seconds. `hemispheres` is ns or ew."""

    def read(cell: str) -> float:
        if _NUMBER.fullmatch(decimal := cell.replace(",", ".")):
            return float(decimal)
        if match := _ANGLE.fullmatch(decimal):
            side = (match[1] or "") + (match[6] or "")
            parts = [part for part in match.group(3, 4, 5) if part]
            sound = side in ("", *hemispheres) and not (side and match[2])
            if sound and all(map(_NUMBER.fullmatch, parts)) and "." not in "".join(parts[:-1]):
                degrees, *rest = map(float, parts)
                if max(rest, default=0) < 60:
                    size = degrees + sum(part / 60**n for n, part in enumerate(rest, 1))
                    return -size if match[2] == "-" or side == hemispheres[1] else size
        raise BadCell(
            cell, f"is not in degrees; write it as 35.25 or 35.25{hemispheres[0].upper()}"
        )

    return _each(cells, read)[:, 0]


def dates(cells: Sequence[str], order: str | None, calendar: str) -> np.ndarray:
    """For each cell, the middle of the time that it names and half its length, in days."""
    order = order or _order(cells)

    def read(cell: str) -> tuple[float, float]:
        try:
            date = calendars.parse_date(_iso(cell, order))
            if not 1 <= date.year <= 9999:
                raise ValueError
            return span_of(date, calendar)
        except (ValueError, OverflowError):
            how = f" in the order {order}" if order and _THREE_PARTS.match(cell) else ""
            fault = f"is not a date{how}; write it as 2003-11-01 or 2003-11-01 12:30"
            raise BadCell(cell, fault) from None

    return _each(cells, read, 2)


def span_of(date: Date, calendar: str) -> tuple[float, float]:
    try:
        start, end = date.start(calendar), date.end(calendar)
    except ValueError:
        date.start(GREGORIAN)
        return np.inf, 0.0  # A real day, which the result's calendar lacks.
    length = end + 1 - start if end > start else 0
    return (start + length / 2) / DAY, length / 2 / DAY


def _order(cells: Sequence[str]) -> str | None:
    found = [m for cell in dict.fromkeys(cells) if (m := _THREE_PARTS.match(_bare(cell)))]
    if not found:
        return None
    doubtful = next((m for m in found if len(m[4]) == 2), None)
    if not doubtful:
        for order, place in (("dmy", 1), ("mdy", 3)):
            if any(int(m[place]) > 12 for m in found):
                return order
        # Nobody puts the month first with dots.
        doubtful = next((m for m in found if m[2] != "." and int(m[1]) != int(m[3])), None)
    if doubtful:
        cell = next(cell for cell in cells if _bare(cell) == doubtful.string)
        raise BadCell(cell, "is an ambiguous date; give --date-order dmy, mdy or ymd")
    return "dmy"


def takes_order(cells: Iterable[str]) -> bool:
    """Whether any is a date like 01/02/03."""
    return any(_THREE_PARTS.match(_bare(cell)) for cell in set(cells))


def _bare(cell: str) -> str:
    return _WEEKDAY.sub("", cell)


def _iso(cell: str, order: str | None) -> str:
    text = _HALF_DAY.sub(_full_day, _bare(cell))
    if order and (match := _THREE_PARTS.match(text)):
        part = dict(zip(order, match.group(1, 3, 4), strict=True)) | {"rest": match[5]}
    elif match := next(filter(None, (form.fullmatch(text) for form in _NAMED)), None):
        part = match.groupdict() | {"m": str(MONTH_NAMES.index(match["m"]) + 1)}
    else:
        return re.sub(r"(:\d\d),(\d)", r"\1.\2", text)
    return f"{full_year(part['y']):04d}-{part['m']}-{part['d']}{part['rest'].removeprefix(',')}"


def full_year(digits: str) -> int:
    year = int(digits)
    return year if len(digits) > 2 else year + (1900 if year >= 69 else 2000)


def _full_day(match: re.Match[str]) -> str:
    if int(match[1]) > 12:
        raise ValueError
    return f"{int(match[1]) % 12 + 12 * (match[3] == 'p')}{match[2] or ':00'}"
