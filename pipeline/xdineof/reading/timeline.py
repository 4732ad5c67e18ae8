"""Putting the images of many sources in order of time."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xdineof.errors import InputError
from xdineof.reading.cube import Images
from xdineof.reading.formats.faults import BadFile
from xdineof.reading.parts import Part
from xdineof.reading.scanning import report
from xdineof.reading.time.axis import TimeAxis, day_of
from xdineof.reading.time.dating import Times, from_name
from xdineof.settings import Reading

logger = logging.getLogger(__name__)


def dated(parts: Sequence[Part], skip: bool) -> list[Part]:
    """The parts, all with times of one kind: dates in one calendar, numbers, or image numbers."""
    parts = list(parts)
    first = parts[0].times.days
    if (
        len(parts) > 1
        and first is not None
        and all(p.times.days is not None and np.array_equal(p.times.days, first) for p in parts)
    ):
        # Attributes that were copied to every file of a split, or a time of zero in each.
        named = [from_name(str(part.source)) for part in parts]
        distinct = len({times.days[0] for times in named if times and times.days is not None})
        if all(part.times.origin == "attributes" for part in parts) and distinct == len(parts):
            parts = [replace(p, times=t) for p, t in zip(parts, named, strict=True) if t]
        elif all(part.times.calendar is None for part in parts):
            parts = [replace(part, times=Times(None, None, "nothing")) for part in parts]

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
    if len(repeated):
        t = repeated[0]
        where = dict.fromkeys(str(parts[i].source) for i in source[order[starts[t] :][:2]])
        fault = (
            f"{len(repeated)} of the times of {parts[0].derivation.name} have several images, "
            f"first {time.label(t)} in {' and '.join(where)}"
        )
        if duplicates == "error":
            raise InputError(f"{fault}; merge them with --duplicate-times mean, first or last")
        logger.info("%s; taking the %s", fault, duplicates)
        if duplicates != "mean":
            order = firsts if duplicates == "first" else order[starts[1:] - 1]
            starts = np.arange(len(order) + 1)
    return time, Images(source[order], index[order], starts)
