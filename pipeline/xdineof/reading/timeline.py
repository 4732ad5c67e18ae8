"""Putting the images of many sources in order of time."""

import logging
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import pairwise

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
_FEW_DUPLICATES = 3
"""Up to so many images of one date may be versions of one image."""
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
    parts: Sequence[Part],
    duplicates: str = "error",
    span: tuple[float, float] = (-np.inf, np.inf),
    tiles: Sequence[Hashable] = (),
) -> tuple[TimeAxis, Images]:
    """`tiles` has an entry for each part. Images of different tiles may share a time."""
    days = np.concatenate([days_of(part) for part in parts])
    source = np.repeat(np.arange(len(parts)), [part.count for part in parts])
    index = np.concatenate([np.arange(part.count) for part in parts])
    numbers = {tile: number for number, tile in enumerate(dict.fromkeys(tiles))}
    tile = np.array([numbers[each] for each in tiles] or [0] * len(parts))[source]
    order = np.lexsort((tile, days))
    order = order[(days[order] >= span[0]) & (days[order] <= span[1])]

    def starts_of(*keys: np.ndarray) -> np.ndarray:
        changes = [np.diff(key[order], prepend=-np.inf, append=np.inf) for key in keys]
        return np.flatnonzero(np.any(changes, axis=0))

    firsts = order[starts_of(days)[:-1]]
    time = TimeAxis.from_days(parts[0].time_name, days[firsts], parts[0].times.calendar)
    if len({id(part.times) for part in parts}) == 1 and parts[0].times.exact is not None:
        time = replace(time, values=parts[0].times.exact[index[firsts]])
    starts = starts_of(days, tile)
    repeated = [order[a:b] for a, b in pairwise(starts.tolist()) if b - a > 1]
    if repeated:
        first = time.label(int(np.searchsorted(days[firsts], days[repeated[0][0]])))
        _report_duplicates(parts, time, first, [source[each] for each in repeated], duplicates)
        if duplicates != "mean":
            order = order[starts[:-1] if duplicates == "first" else starts[1:] - 1]
    else:
        _warn_of_rounding(parts, time)
    return time, Images(source[order], index[order], starts_of(days))


def _warn_of_rounding(parts: Sequence[Part], time: TimeAxis) -> None:
    resolution, steps = max(part.times.resolution for part in parts), np.diff(time.days)
    if len(steps) and steps.min() < 4 * resolution and np.ptp(steps) > 0.1 * steps.min():
        name = parts[0].derivation.name
        logger.warning(
            "The times of %s are rounded: %s; %s", name, _coarse(resolution), _FINER_TIMES
        )


def _report_duplicates(
    parts: Sequence[Part], time: TimeAxis, first: str, repeated: Sequence[np.ndarray], choice: str
) -> None:
    """Refuse them, or say what becomes of them. `repeated` has the parts of each such time."""
    where = dict.fromkeys(str(parts[number].source) for number in repeated[0][:2])
    fault = (
        f"{len(repeated)} of the times of {parts[0].derivation.name} have several images, "
        f"first {first} in {' and '.join(where)}"
    )
    resolution = max(part.times.resolution for part in parts)
    step = np.diff(time.days).min(initial=np.inf)
    is_doubtful = resolution > 60 * SECOND or step < 3 * resolution
    remedy = "merge them with --duplicate-times mean, first or last"
    if len(where) > 1:
        remedy += ", or with `xdineof merge` if they are from different sensors"
    if is_doubtful:
        fault += f": {_coarse(resolution)}, which may have rounded them together"
        remedy = _FINER_TIMES if step < 3 * resolution else f"{_FINER_TIMES}, or {remedy}"
    elif (most := max(map(len, repeated))) > _FEW_DUPLICATES and not np.ptp(time.days % 1):
        is_doubtful = True
        fault += f": up to {most} share a date, as if their times of day had been lost"
        remedy = (
            "give them their times of day, on the time axis or with a --date-pattern such as "
            f"%Y%m%d_%H%M. Only if you want one image for each date, {remedy}"
        )
    if choice == "error":
        raise InputError(f"{fault}; {remedy}")
    logger.log(logging.WARNING if is_doubtful else logging.INFO, "%s; taking the %s", fault, choice)


def _coarse(resolution: float) -> str:
    units = (("days", 1), ("h", 24), ("min", 1440), ("s", 86_400))
    unit, per_day = next((u for u in units if resolution * u[1] >= 1), units[-1])
    return f"they are stored as float32, whose precision there is {resolution * per_day:.3g} {unit}"
