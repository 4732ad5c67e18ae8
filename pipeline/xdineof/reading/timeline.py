"""Putting the images of many sources in order of time."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xdineof.conventions.calendars import DAY
from xdineof.conventions.times import SECOND
from xdineof.errors import InputError
from xdineof.reading import compatibility
from xdineof.reading.cube import Images
from xdineof.reading.formats.faults import BadFile
from xdineof.reading.parts import Part
from xdineof.reading.scanning import report
from xdineof.reading.time.axis import TimeAxis, day_of
from xdineof.reading.time.dating import Times, from_name
from xdineof.settings import Reading

logger = logging.getLogger(__name__)
_FINER_TIMES = "write them anew as float64, or date single images with --date-pattern"


def dated(parts: Sequence[Part], skip: bool) -> list[Part]:
    """The parts, all with times of one kind: dates in one calendar, numbers, or image numbers."""
    parts = list(parts)
    in_folders = [days_of(part)[0] for part in parts if part.times.origin == "folder"]
    if len(in_folders) > 1 and len(set(in_folders)) == 1:
        # One folder for all of them has the date of the download.
        undated = Times(None, None, "nothing")
        parts = [replace(p, times=undated) if p.times.origin == "folder" else p for p in parts]
    first = parts[0].times.days
    if (
        len(parts) > 1
        and first is not None
        and all(p.times.days is not None and np.array_equal(p.times.days, first) for p in parts)
    ):
        # Attributes that were copied to every file of a split, or a time of zero in each.
        named = [from_name(str(part.source), compatibility.rules()) for part in parts]
        distinct = len({times.days[0] for times in named if times and times.days is not None})
        if all(part.times.origin == "attributes" for part in parts) and distinct == len(parts):
            parts = [replace(p, times=t) for p, t in zip(parts, named, strict=True) if t]
        elif all(part.times.calendar is None for part in parts):
            parts = [replace(part, times=Times(None, None, "nothing")) for part in parts]

    _require_clear_names(parts)
    kinds = [_kind(part.times) for part in parts]
    counts = Counter(kinds)
    usual = max(counts, key=lambda kind: (counts[kind], kind.startswith("dates")))
    faults = [
        (part.source, BadFile(f"has {kind}, where the others have {usual}"))
        for part, kind in zip(parts, kinds, strict=True)
        if kind != usual
    ]
    report(faults, skip)
    parts = [part for part, kind in zip(parts, kinds, strict=True) if kind == usual]
    if parts[0].times.days is not None:
        return parts
    ends = np.cumsum([part.count for part in parts])
    return [
        replace(part, times=Times(np.arange(end - part.count, end, dtype=float), None, "nothing"))
        for part, end in zip(parts, ends, strict=True)
    ]


def _require_clear_names(parts: Sequence[Part]) -> None:
    """Refuse names with several dates, unless they are the ends of periods."""
    names = [(part, part.times.named) for part in parts if part.times.named]
    unclear = [(part, (n.stamp, *n.others)) for part, n in names if n.others]
    periods = [(p, n.period) for p, n in names if n.period and n.period[1] - n.period[0] >= DAY]
    # The fill has judged the naming scheme, on more files than an update need have.
    if not compatibility.is_updating() and not _are_periods({ends for _, ends in periods}):
        unclear += periods
    if unclear:
        part, stamps = unclear[0]
        dates = " and ".join(str(np.datetime64(stamp // DAY, "D")) for stamp in stamps)
        raise InputError(
            f"it is unclear which date in the name of {part.source} is the image's: {dates}; say "
            "where it stands with --date-pattern, as in _%Y%m%d_ for the first, _????????_%Y%m%d "
            "for the second, or %Y%m%d_%Y%m%d for the middle of a period"
        )


def _are_periods(ends: set[tuple[int, int]]) -> bool:
    """Composites follow one another or are whole months. Delays of processing do neither."""
    if len(ends) < 2:
        return True
    first, last = np.array(sorted(ends)).T
    pauses = first[1:] - last[:-1]
    follows = (pauses >= 0) & (pauses <= DAY)

    def begins_a_month(stamps: np.ndarray) -> np.ndarray:
        days = (stamps // DAY).astype("datetime64[D]")
        return days == days.astype("datetime64[M]")

    months = begins_a_month(first) & (begins_a_month(last) | begins_a_month(last + DAY))
    regular = months | np.append(follows, False) | np.insert(follows, 0, False)
    # The last composite of a year may reach into the first of the next.
    return bool(regular.mean() > 0.5 and (pauses < 0).mean() < 0.1)


def _kind(times: Times) -> str:
    if times.calendar:
        return f"dates in the {times.calendar} calendar"
    return "no times" if times.days is None else "times without usable units"


def days_of(part: Part) -> np.ndarray:
    assert part.times.days is not None
    return part.times.days


def period(parts: Sequence[Part], settings: Reading) -> tuple[float, float]:
    """The first and last day to keep. Refuses a period without images."""
    calendar = parts[0].times.calendar
    first = -np.inf if settings.start is None else day_of(settings.start, calendar)
    last = np.inf if settings.end is None else day_of(settings.end, calendar, end=True)
    days = np.concatenate([days_of(part) for part in parts])
    if not ((days >= first) & (days <= last)).any():
        span = TimeAxis.from_days("time", np.array([days.min(), days.max()]), calendar)
        raise InputError(
            f"no image of {parts[0].derivation.name} lies between --start and --end; "
            f"the input runs from {span.label(0)} to {span.label(1)}"
        )
    return first, last


def arrange(
    parts: Sequence[Part], duplicates: str = "error", span: tuple[float, float] = (-np.inf, np.inf)
) -> tuple[TimeAxis, Images]:
    days = np.concatenate([days_of(part) for part in parts])
    source = np.repeat(np.arange(len(parts)), [part.count for part in parts])
    index = np.concatenate([np.arange(part.count) for part in parts])
    order = np.argsort(days, kind="stable")
    order = order[(days[order] >= span[0]) & (days[order] <= span[1])]
    starts = np.flatnonzero(np.diff(days[order], prepend=-np.inf, append=np.inf))
    firsts = order[starts[:-1]]
    time = TimeAxis.from_days(parts[0].time_name, days[firsts], parts[0].times.calendar)
    if len(parts) == 1 and parts[0].times.exact is not None:
        time = replace(time, values=parts[0].times.exact[firsts])

    repeated = np.flatnonzero(np.diff(starts) > 1)
    resolution = max(part.times.resolution for part in parts)
    steps = np.diff(time.days)
    step = steps.min(initial=np.inf)
    if not len(repeated) and len(steps) and step < 4 * resolution and np.ptp(steps) > 0.1 * step:
        name = parts[0].derivation.name
        logger.warning(
            "The times of %s are rounded: %s; %s", name, _coarse(resolution), _FINER_TIMES
        )
    if len(repeated):
        t = repeated[0]
        where = dict.fromkeys(str(parts[i].source) for i in source[order[starts[t] :][:2]])
        fault = (
            f"{len(repeated)} of the times of {parts[0].derivation.name} have several images, "
            f"first {time.label(t)} in {' and '.join(where)}"
        )
        rounded = resolution > 60 * SECOND or step < 3 * resolution
        remedy = "merge them with --duplicate-times mean, first or last"
        if len(where) > 1:
            remedy += ", or with `xdineof merge` if they are from different sensors"
        if rounded:
            fault += f": {_coarse(resolution)}, which may have rounded them together"
            remedy = _FINER_TIMES if step < 3 * resolution else f"{_FINER_TIMES}, or {remedy}"
        if duplicates == "error":
            raise InputError(f"{fault}; {remedy}")
        level = logging.WARNING if rounded else logging.INFO
        logger.log(level, "%s; taking the %s", fault, duplicates)
        if duplicates != "mean":
            order = firsts if duplicates == "first" else order[starts[1:] - 1]
            starts = np.arange(len(order) + 1)
    return time, Images(source[order], index[order], starts)


def _coarse(resolution: float) -> str:
    units = (("days", 1), ("h", 24), ("min", 1440), ("s", 86_400))
    unit, per_day = next((u for u in units if resolution * u[1] >= 1), units[-1])
    return f"they are stored as float32, whose precision there is {resolution * per_day:.3g} {unit}"
