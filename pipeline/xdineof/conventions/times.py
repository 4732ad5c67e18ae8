"""Pairing times with those of an ascending axis. All are in days."""

import numpy as np

from xdineof.conventions.calendars import DAY

SECOND = 1000 / DAY


def nearest(
    wanted: np.ndarray, days: np.ndarray, tie: float = 0.0, later_on_ties: bool = False
) -> np.ndarray:
    """The index of the nearest of `days`.

    Distances that differ by less than `tie` go to the same calendar day: midnight lies midway
    between two noons, and belongs to the day that it begins. `later_on_ties` also settles those
    within one day, for the later time.
    """
    after = np.searchsorted(days, wanted)
    earlier, later = (after - 1).clip(0), after.clip(max=len(days) - 1)
    lead = abs(wanted - days[earlier]) - abs(days[later] - wanted)
    same_day = [np.floor(days[index]) == np.floor(wanted) for index in (earlier, later)]
    tied = (abs(lead) < tie) & (later_on_ties | (same_day[0] != same_day[1]))
    return np.where(np.where(tied, same_day[1], lead > 0), later, earlier)


def rounding(*axes: np.ndarray) -> float:
    """A second, but never so much that a neighbouring time of one of `axes` would pass."""
    return min(SECOND, *(0.3 * float(np.diff(axis).min(initial=np.inf)) for axis in axes))


def positions(wanted: np.ndarray, days: np.ndarray, reach: float = 0.0) -> np.ndarray:
    """The index of the nearest of `days`, or -1 if that is beyond `reach`."""
    if not len(days):
        return np.full(len(wanted), -1)
    found = nearest(wanted, days)
    return np.where(abs(days[found] - wanted) <= reach, found, -1)


def typical_step(days: np.ndarray) -> float:
    return float(np.median(np.diff(days))) if len(days) > 1 else 1.0
