"""The times of the images in one source."""

from collections.abc import Mapping
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np

from xdineof.conventions import calendars
from xdineof.conventions.attributes import text_of
from xdineof.conventions.calendars import DAY, GREGORIAN
from xdineof.reading.formats.faults import BadFile
from xdineof.reading.formats.raw import RawVariable
from xdineof.reading.time import file_names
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
    """axis, attributes, name or nothing."""
    exact: np.ndarray | None = None
    """The user's own datetime64 values, which the result has to align with."""


def find_times(clock: RawVariable | None, count: int, attrs: Mapping[str, Any], name: str) -> Times:
    try:
        times = _from_axis(clock) if clock else None
    except (ValueError, OverflowError) as error:
        raise BadFile(f"has an unusable time axis: {error}") from None
    if count == 1 and (times is None or times.calendar is None):
        if (stamp := _from_attributes(attrs)) is not None:
            return Times(np.array([stamp / DAY]), GREGORIAN, "attributes")
        times = from_name(name) or times
    return times or Times(None, None, "nothing")


def from_name(name: str) -> Times | None:
    stamp = file_names.from_name(unquote(name))
    return None if stamp is None else Times(np.array([stamp / DAY]), GREGORIAN, "name")


def _from_axis(clock: RawVariable) -> Times | None:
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
