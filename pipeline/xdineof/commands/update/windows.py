"""The stretches of a record that changed images affect."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xdineof.commands.update.schedule import Schedule
from xdineof.conventions.times import SECOND, typical_step
from xdineof.cubes.regions import runs
from xdineof.cubes.time_axis import OutputAxis
from xdineof.settings import Settings, duration_in_days

REVISED_IMAGES = 12
"""On each side of a changed image. The empty ones of `step` do not count."""
CONTEXT_IMAGES = 12
"""Analysed on each side of those, but not written."""


@dataclass(frozen=True, eq=False)
class Window:
    """Images that are analysed together. Lists have an entry for each variable."""

    spans: list[slice]
    revised: list[np.ndarray]
    """The images within the span whose analysis is replaced."""


def _lag_days(schedules: Sequence[Schedule], settings: Settings) -> float:
    """How far apart in time lags put the images of one column."""
    lags = [
        lag * typical_step(own.axis.days) if isinstance(lag, int) else duration_in_days(lag)
        for own in schedules
        for lag in settings.variable(own.changes.name).lags
    ]
    return max(lags) - min(lags)


def _gap_days(schedules: Sequence[Schedule], settings: Settings) -> float:
    """How far in time an observation decides whether a cell stays empty."""
    gaps = (settings.variable(own.changes.name).max_gap for own in schedules)
    return max((duration_in_days(gap) + SECOND for gap in gaps if gap), default=0.0)


def _within(days: np.ndarray, first: float, last: float) -> slice:
    return slice(int(np.searchsorted(days, first)), int(np.searchsorted(days, last, side="right")))


def _widened(axis: OutputAxis, first: float, last: float, images: int) -> tuple[float, float]:
    """The period with so many more of the input's images on each side, or up to the axis's end."""
    days = np.concatenate([axis.days[:1], axis.days[axis.given], axis.days[-1:]])
    inside = _within(days, first, last)
    start, stop = max(inside.start - images, 0), min(inside.stop + images, len(days))
    # No forecast is left behind by the last image.
    return min(first, days[start]), max(last, days[-1 if stop == len(days) - 1 else stop - 1])


def find(schedules: Sequence[Schedule], settings: Settings) -> list[Window]:
    """Changes that lie far apart get windows of their own, so what is between costs nothing."""
    lag, gap = _lag_days(schedules, settings), _gap_days(schedules, settings)
    periods = []
    for own in schedules:
        for _, run in runs(np.flatnonzero(own.fresh)):
            start, end = own.axis.days[[run.start, run.stop - 1]]
            first, last = _widened(own.axis, start, end, REVISED_IMAGES)
            periods.append((min(first - lag, start - gap), max(last + lag, end + gap)))
    windows: list[Window] = []
    for first, last in sorted(periods):
        spans = []
        for axis in (own.axis for own in schedules):
            start, end = _widened(axis, first - lag, last + lag, CONTEXT_IMAGES)
            spans.append(_within(axis.days, min(start, first - gap), max(end, last + gap)))
        revised = [np.r_[_within(own.axis.days, first, last)] for own in schedules]
        if windows and all(a.stop > b.start for a, b in zip(windows[-1].spans, spans, strict=True)):
            before = windows.pop()
            spans = [
                slice(a.start, max(a.stop, b.stop))
                for a, b in zip(before.spans, spans, strict=True)
            ]
            revised = list(map(np.union1d, before.revised, revised))
        windows.append(Window(spans, revised))
    return windows
