"""The stretches of a record that changed images affect."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xdineof.commands.update.changes import Changes
from xdineof.cubes.matrix import typical_step
from xdineof.cubes.regions import runs
from xdineof.settings import Settings, duration_in_days

REVISED_IMAGES = 12
"""On each side of a changed image."""
CONTEXT_IMAGES = 12
"""Analysed on each side of those, but not written."""


@dataclass(frozen=True, eq=False)
class Window:
    """Images that are analysed together. Lists have an entry for each variable."""

    spans: list[slice]
    revised: list[np.ndarray]
    """The images within the span whose analysis is replaced."""


def _lag_days(changes: Sequence[Changes], settings: Settings) -> float:
    """How far apart in time lags put the images of one column."""
    lags = [
        lag * typical_step(own.days) if isinstance(lag, int) else duration_in_days(lag)
        for own in changes
        for lag in settings.variable(own.name).lags
    ]
    return max(lags) - min(lags)


def _within(days: np.ndarray, first: float, last: float, margin: int = 0) -> slice:
    start, stop = np.searchsorted(days, first), np.searchsorted(days, last, side="right")
    return slice(max(int(start) - margin, 0), min(int(stop) + margin, len(days)))


def find(changes: Sequence[Changes], settings: Settings) -> list[Window]:
    """Changes that lie far apart get windows of their own, so what is between costs nothing."""
    lag = _lag_days(changes, settings)
    periods = []
    for own in changes:
        for _, run in runs(np.flatnonzero(own.fresh)):
            near = own.days[max(run.start - REVISED_IMAGES, 0) : run.stop + REVISED_IMAGES]
            periods.append((near[0] - lag, near[-1] + lag))
    windows: list[Window] = []
    for first, last in sorted(periods):
        spans = [_within(own.days, first - lag, last + lag, CONTEXT_IMAGES) for own in changes]
        revised = [np.r_[_within(own.days, first, last)] for own in changes]
        if windows and all(a.stop > b.start for a, b in zip(windows[-1].spans, spans, strict=True)):
            before = windows.pop()
            spans = [
                slice(a.start, max(a.stop, b.stop))
                for a, b in zip(before.spans, spans, strict=True)
            ]
            revised = list(map(np.union1d, before.revised, revised))
        windows.append(Window(spans, revised))
    return windows
