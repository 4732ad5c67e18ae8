"""Dates in the names of files."""

import re

from xdineof.conventions.calendars import DAY, GREGORIAN, Date, midnight, parse_date

_YEAR = r"(?:1[89]|2[01])\d\d"
_NAMED_DAY = re.compile(
    rf"(?<!\d)({_YEAR})([-_.]?)(0[1-9]|1[0-2])\2([0-3]\d)"
    r"(?:[Tt_ .-]?([01]\d|2[0-3])(?:[-:_h]?([0-5]\d)(?:[-:_m]?([0-5]\d))?|(?![a-yA-Y])))?(?!\d)"
)
_NAMED_ORDINAL = re.compile(
    rf"(?<!\d)({_YEAR})[-_.]?([0-3]\d\d)"
    rf"(?:({_YEAR})([0-3]\d\d)|[._]?([01]\d|2[0-3])([0-5]\d)([0-5]\d)?)?(?!\d)"
)
_NAMED_MONTH = re.compile(rf"(?<!\d)({_YEAR})[-_.]?(0[1-9]|1[0-2])(?!\d)")
_NAMED_FOLDERS = re.compile(rf"/({_YEAR})/(\d\d)/(\d\d)/[^/]*$")


def from_name(path: str) -> int | None:
    """The time in a file's name, or the middle of the period in it."""
    name = path.rstrip("/").rpartition("/")[2]
    # NASA's A20030012003031 is two ordinal dates, which can look like one date and a time.
    for reader in (_period_of_ordinals, _calendar_day, _ordinal_day, _month):
        try:
            if (found := reader(name)) is not None:
                return found
        except ValueError:
            continue
    folders = _NAMED_FOLDERS.search(path)
    try:
        return parse_date("-".join(folders.groups())).start(GREGORIAN) if folders else None
    except ValueError:
        return None


def _clock(*parts: str | None) -> int:
    hour, minute, second = (int(part or 0) for part in parts)
    return ((hour * 60 + minute) * 60 + second) * 1000


def _calendar_day(name: str) -> int | None:
    matches = list(_NAMED_DAY.finditer(name))[:2]
    times = [
        midnight(int(m[1]), int(m[3]), int(m[4]), GREGORIAN) + _clock(m[5], m[6], m[7])
        for m in matches
    ]
    adjacent = len(times) == 2 and matches[1].start() - matches[0].end() == 1
    if adjacent and 0 <= times[1] - times[0] <= 366 * DAY:
        return sum(times) // 2
    return times[0] if times else None


def _ordinal(year: str, day: str) -> int:
    stamp = Date(int(year)).start(GREGORIAN) + (int(day) - 1) * DAY
    if int(day) < 1 or stamp > Date(int(year)).end(GREGORIAN):
        raise ValueError("no such day of the year")
    return stamp


def _period_of_ordinals(name: str) -> int | None:
    match = _NAMED_ORDINAL.search(name)
    if not match or not match[3] or not name[: match.start()][-1:].isalpha():
        return None
    first, last = _ordinal(match[1], match[2]), _ordinal(match[3], match[4])
    return (first + last) // 2 if 0 <= last - first <= 366 * DAY else None


def _ordinal_day(name: str) -> int | None:
    match = _NAMED_ORDINAL.search(name)
    return _ordinal(match[1], match[2]) + _clock(*match.groups()[4:]) if match else None


def _month(name: str) -> int | None:
    match = _NAMED_MONTH.search(name)
    return midnight(int(match[1]), int(match[2]), 1, GREGORIAN) if match else None
