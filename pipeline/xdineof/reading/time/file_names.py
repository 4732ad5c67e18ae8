"""Dates in the names of files."""

import re
from contextlib import suppress
from typing import NamedTuple

from xdineof.conventions.calendars import DAY, GREGORIAN, midnight, parse_date
from xdineof.conventions.references import with_slashes
from xdineof.reading.time.date_patterns import clock_time, date_pattern, ordinal_day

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
_ORDINAL_FOLDERS = re.compile(rf"/({_YEAR})/([0-3]\d\d)/[^/]*$")
_OF_PRODUCTION = re.compile(
    r"(?i)(^|[^a-z])([cprv]|made|creat(ed|ion)|proc(essed)?|prod(uced)?|gen(erated)?|ver(sion)?"
    r"|rev|updated|downloaded)[-_. ]?$"
)
_SCHEMES = [
    (re.compile(product), pattern)
    for product, pattern in (
        # Landsat collections and analysis-ready tiles: acquired, then processed.
        (r"(?i)L[COTEM]0\d_[A-Z\d]{2,4}_\d{6}(?=_\d{8}_\d{8})", "_%Y%m%d"),
        # Landsat scene identifiers.
        (r"L[COTEM]\d{7}(?=\d{7}[A-Z]{3}\d\d)", "%Y%j"),
        # MODIS and VIIRS granules and tiles, which end with the time of production.
        (r"(?=\.A\d{7}\.\d{4}\.)", ".A%Y%j.%H%M"),
        (r"(?=\.A\d{7}\.)", ".A%Y%j"),
        # Harmonized Landsat Sentinel-2, and AppEEARS.
        (r"(?=\.\d{7}T\d{6}\.)", ".%Y%jT%H%M%S"),
        (r"doy(?=\d{13})", "%Y%j%H%M%S"),
        (r"doy(?=\d{7})", "%Y%j"),
        # Sentinel-2: sensed, then generated. Its first names had the time of generation first.
        (r"S2[A-D]_MSIL\w{2,3}(?=_\d{8}T)", "_%Y%m%dT%H%M%S"),
        (r"S2[A-D]_(OPER|USER)_\w{,60}_V(?=\d{8}T)", "%Y%m%dT%H%M%S"),
        # Sentinel-1, 3, 5P and SMOS: start and stop, then perhaps the time of creation.
        (r"(S[135][A-DP_]|SM)_[A-Z_\d]{,30}?(?=\d{8}T\d{6}_\d{8}T)", "%Y%m%dT%H%M%S_%Y%m%dT%H%M%S"),
        # GOES-R, JPSS and IMERG: the start, then the end and the time of creation.
        (r"_s(?=\d{14}_e\d{14})", "%Y%j%H%M%S"),
        (r"_s(?=\d{15}_e\d{15})", "%Y%m%d%H%M%S"),
        (r"_d(?=\d{8}_t\d{7}_e)", "%Y%m%d_t%H%M%S"),
        (r"(?=\d{8}-S\d{6}-E\d{6})", "%Y%m%d-S%H%M%S"),
        # Copernicus Marine sea level: the day, then that of production.
        (r"(dt|nrt)_[a-z]{1,20}_[a-z\d]{1,20}_phy_(l[34]|vxxc)(?=_\d{8}_\d{8})", "_%Y%m%d"),
        # NASA's ocean composites, which may overlap.
        (r"(?=\.\d{8}_\d{8}\.L3[bm]\.(?!MC|CU|SC|WC))", ".%Y%m%d_%Y%m%d"),
        (r"(?=\d{8}_to_\d{8})", "%Y%m%d_to_%Y%m%d"),
    )
]
"""What comes before the date in the names of a product, and the pattern of the date."""


class Named(NamedTuple):
    """In milliseconds since 1970."""

    stamp: int
    period: tuple[int, int] | None = None
    """Set if the name has two dates that are taken for the ends of a period."""
    others: tuple[int, ...] = ()
    """The dates in the name that might as well be the image's."""


def from_name(path: str, pattern: str | None = None) -> int | None:
    """The time in a file's name or its folder's, or the middle of the period there."""
    if pattern:
        return date_pattern(pattern).find(with_slashes(path))
    named = read_name(path) or read_folder(path)
    return named.stamp if named else None


def read_name(path: str) -> Named | None:
    name = _last_name(path)
    for product, pattern in _SCHEMES:
        match = product.search(name)
        if match and (stamp := date_pattern(pattern).find(name[match.end() :])) is not None:
            return Named(stamp)
    named = by_first_date(path)
    if named is None:
        return None
    days = {stamp // DAY for stamp in named.period or (named.stamp,)}
    observed, produced = _dates(name)
    if observed and not named.period and days <= {stamp // DAY for stamp in produced}:
        named, days = Named(observed[0]), {observed[0] // DAY}
    return named._replace(others=tuple(stamp for stamp in observed if stamp // DAY not in days))


def read_folder(path: str) -> Named | None:
    """The date of the folder that holds the file, as with one folder for each scene."""
    path = with_slashes(path)
    if folders := _ORDINAL_FOLDERS.search(path):
        with suppress(ValueError):
            return Named(ordinal_day(int(folders[1]), int(folders[2])))
    folder = path.rstrip("/").split("/")[-2:-1]
    return read_name(folder[0]) if folder and _dates(folder[0])[0] else None


def by_first_date(path: str) -> Named | None:
    """The first date of a name, or the middle of two that stand together, whatever the product."""
    name = _last_name(path)
    # NASA's A20030012003031 is two ordinal dates, which can look like one date and a time.
    for reader in (_period_of_ordinals, _calendar_day, _ordinal_day, _month):
        with suppress(ValueError):
            if found := reader(name):
                return found
    folders = _NAMED_FOLDERS.search(with_slashes(path))
    try:
        return Named(parse_date("-".join(folders.groups())).start(GREGORIAN)) if folders else None
    except ValueError:
        return None


def _last_name(path: str) -> str:
    return with_slashes(path).rstrip("/").rpartition("/")[2]


def _dates(name: str) -> tuple[list[int], list[int]]:
    """All the days in a name: those not marked as being of production, and those so marked."""
    found: tuple[list[int], list[int]] = [], []
    with suppress(ValueError):
        if _period_of_ordinals(name):
            return found
    rest = _NAMED_DAY.sub(lambda match: "#" * len(match[0]), name)
    ordinals = [m for m in _NAMED_ORDINAL.finditer(rest) if m[0][:7].isdigit()]
    for match in sorted([*_NAMED_DAY.finditer(name), *ordinals], key=re.Match.start):
        with suppress(ValueError):
            stamp = _day(match) if match.re is _NAMED_DAY else _ordinal(match)
            found[bool(_OF_PRODUCTION.search(name[: match.start()]))].append(stamp)
    return found


def _day(match: re.Match[str]) -> int:
    day = midnight(int(match[1]), int(match[3]), int(match[4]), GREGORIAN)
    return day + clock_time(match[5], match[6], match[7])


def _ordinal(match: re.Match[str]) -> int:
    return ordinal_day(int(match[1]), int(match[2])) + clock_time(*match.groups()[4:])


def _calendar_day(name: str) -> Named | None:
    matches = list(_NAMED_DAY.finditer(name))[:2]
    times = list(map(_day, matches))
    adjacent = len(times) == 2 and matches[1].start() - matches[0].end() == 1
    if adjacent and 0 <= times[1] - times[0] <= 366 * DAY:
        return Named(sum(times) // 2, (times[0], times[1]))
    return Named(times[0]) if times else None


def _period_of_ordinals(name: str) -> Named | None:
    match = _NAMED_ORDINAL.search(name)
    if not match or not match[3] or not name[: match.start()][-1:].isalpha():
        return None
    first, last = (ordinal_day(int(match[i]), int(match[i + 1])) for i in (1, 3))
    return Named((first + last) // 2) if 0 <= last - first <= 366 * DAY else None


def _ordinal_day(name: str) -> Named | None:
    match = _NAMED_ORDINAL.search(name)
    return Named(_ordinal(match)) if match else None


def _month(name: str) -> Named | None:
    match = _NAMED_MONTH.search(name)
    return Named(midnight(int(match[1]), int(match[2]), 1, GREGORIAN)) if match else None
