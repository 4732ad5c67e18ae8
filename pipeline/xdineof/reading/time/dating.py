"""The times of the images in one source."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np

from xdineof.conventions import calendars
from xdineof.conventions.attributes import text_of
from xdineof.conventions.calendars import DAY, GREGORIAN
from xdineof.reading.compatibility import RULES
from xdineof.reading.formats.faults import BadFile
from xdineof.reading.formats.raw import RawVariable
from xdineof.reading.time import file_names
from xdineof.reading.time.file_names import Named
from xdineof.reading.values.decoding import decoded

_COVERAGE = (
    ("time_coverage_start", "time_coverage_end"),
    ("start_time", "stop_time"),
    ("start_time", "end_time"),
    ("start_date", "stop_date"),
    ("start_date", "end_date"),
)


class Times(NamedTuple):
    days: np.ndarray | None
    """As in `TimeAxis`, in the source's order. None if nothing tells."""
    calendar: str | None
    origin: str
    """axis, bounds, numbers, elapsed, attributes, name, folder, pattern or nothing."""
    exact: np.ndarray | None = None
    """The user's own datetime64 values, which the result has to align with."""
    named: Named | None = None
    """What the name says, if that is the origin."""
    resolution: float = 0.0
    """The step between neighbouring numbers of a float32 axis, in the units of `days`."""
    overruled: bool = False
    """Whether a pattern took the place of a time axis, or a store's rules that of today's."""


def find_times(
    clock: RawVariable | None,
    count: int,
    attrs: Mapping[str, Any],
    name: str,
    pattern: str | None = None,
    rules: int = RULES,
    read_axis: Callable[[], Times | None] | None = None,
) -> Times:
    """`name` is empty for data in memory. `read_axis` takes the place of a plain reading."""
    stamp = file_names.from_name(unquote(name), pattern) if pattern and count == 1 else None
    if stamp is not None:
        return _single(stamp, "pattern")._replace(overruled=clock is not None)
    try:
        times = read_axis() if read_axis else axis_times(clock) if clock else None
    except (ValueError, OverflowError) as error:
        raise BadFile(f"has an unusable time axis: {error}") from None
    if count == 1 and (times is None or times.calendar is None):
        if (stamp := _from_attributes(attrs)) is not None:
            return _single(stamp, "attributes")
        if pattern and name:
            raise BadFile(f"has no date like {pattern!r} in its name", "correct --date-pattern")
        times = from_name(name, rules) or times
        if not times and rules > 1 and (named := file_names.read_folder(unquote(name))):
            return _single(named.stamp, "folder")._replace(named=named)
    return times or Times(None, None, "nothing")


def from_name(name: str, rules: int = RULES) -> Times | None:
    named = file_names.read_name(unquote(name))
    if rules > 1:
        return named and _single(named.stamp, "name")._replace(named=named)
    first = file_names.by_first_date(unquote(name))
    wrong = bool(first and named and abs(first.stamp - named.stamp) >= DAY)
    return first and _single(first.stamp, "name")._replace(overruled=wrong)


def _single(stamp: int, origin: str) -> Times:
    return Times(np.array([stamp / DAY]), GREGORIAN, origin)


def _resolution(clock: RawVariable) -> float:
    """xarray leaves the units and the type of the times that it decodes in their encoding."""
    units = clock.text("units") or text_of(clock.encoding, "units")
    if np.dtype(clock.encoding.get("dtype", clock.dtype)).str[1:] != "f4":
        return 0.0
    values = clock.load().reshape(-1)
    ends = calendars.from_numbers(np.array([0.0, 1.0]), units, "")
    if ends is None:
        return float(np.spacing(np.float32(np.abs(values).max()))) if clock.numeric else 0.0
    unit = float(ends[1] - ends[0])
    if not clock.numeric:
        values = (calendars.from_dates(values)[0] - ends[0]) / unit
    return float(np.spacing(np.float32(np.abs(values).max()))) * unit / DAY


def axis_times(clock: RawVariable) -> Times | None:
    """Read a time axis as CF has it. Numbers without a date in their units count as days."""
    times = _decoded_times(clock)
    return times and times._replace(resolution=_resolution(clock))


def _decoded_times(clock: RawVariable) -> Times | None:
    values = decoded(clock).reshape(-1)
    written = clock.text("calendar")
    if values.dtype.kind == "m":
        return Times(values / np.timedelta64(1, "D"), None, "axis")
    if values.dtype.kind in "MO":
        stamps, calendar = calendars.from_dates(values)
        return Times(stamps / DAY, calendar, "axis", values if values.dtype.kind == "M" else None)
    calendar = calendars.calendar_named("" if written == "none" else written)
    if values.dtype.kind == "U":
        if not any(text.strip() for text in values):
            return None
        stamps = np.array([calendars.parse_date(str(text)).start(calendar) for text in values])
        return Times(stamps / DAY, calendar, "axis")
    if not np.isfinite(values).all():
        if len(values) == 1:
            return None
        raise ValueError(f"{np.sum(~np.isfinite(values))} of its times are missing")
    found = (
        None if written == "none" else calendars.from_numbers(values, clock.text("units"), written)
    )
    if found is None:
        return Times(values.astype(float), None, "axis")
    return Times(found / DAY, calendar, "axis")


def _from_attributes(attrs: Mapping[str, Any]) -> int | None:
    """The middle of the coverage."""
    names = {str(key).lower(): key for key in attrs}
    for pair in _COVERAGE:
        texts = [text_of(attrs, names[key]) for key in pair if key in names]
        try:
            dates = [calendars.parse_date(text) for text in texts]
            if len(dates) == 2 or (dates and pair == _COVERAGE[0]):
                return sum(date.start(GREGORIAN) for date in dates) // len(dates)
        except ValueError:
            continue
    return None
