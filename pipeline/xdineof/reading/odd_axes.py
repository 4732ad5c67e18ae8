"""Warnings of positions that are placeholders, and of times that are not what they seem."""

import logging

import numpy as np

from xdineof.conventions.calendars import DAY, GREGORIAN
from xdineof.reading.grid.grid import Grid
from xdineof.reading.time.axis import TimeAxis

logger = logging.getLogger(__name__)

STRAY_DAYS, STRAY_FACTOR = 3650, 5
"""A first or last time is a stray if it lies so many days, and so many times the length of the
rest of the record, from that rest."""
_YEAR_10000 = 2_932_897


def warn_of_positions(name: str, grid: Grid) -> None:
    if grid.latitude is None or grid.longitude is None:
        return
    if grid.latitude.shape[1] == len(grid.longitude) == 1 and len(grid.dims) == 2:
        axes = [grid.coords.variables.get(dim) for dim in grid.dims]
        if all(
            a is not None and not a.attrs and np.array_equal(a, np.arange(a.size)) for a in axes
        ):
            logger.warning(
                "The latitudes and longitudes of %s count from 0 and have no units, as if they "
                "were the numbers of its rows and columns; if so, drop or rename them",
                name,
            )
        return
    north, east = np.broadcast_arrays(grid.latitude, grid.longitude)
    at_origin = np.count_nonzero((north == 0) & (east % 360 == 0))
    if at_origin > 1 or (at_origin and len(grid.dims) == 1):
        logger.warning(
            "%d of the positions of %s are at 0 N 0 E, as if that stood for unknown, and their "
            "distances count as such; give them their positions, or NaN, or leave them out with "
            "--bbox",
            *(at_origin, name),
        )


def warn_of_times(name: str, time: TimeAxis) -> None:
    if doubt := _doubt(time) if time.calendar == GREGORIAN and len(time) > 1 else None:
        logger.warning(
            "The times of %s run from %s to %s, %s", name, time.label(0), time.label(-1), doubt
        )


def _doubt(time: TimeAxis) -> str | None:
    days = time.days
    if days[-1] >= _YEAR_10000 or (days[0] >= 0 and days[-1] * DAY < 30_000):
        return "as if their numbers were not in the units that they are given; correct those"
    for gap, rest in ((days[1] - days[0], days[1:]), (days[-1] - days[-2], days[:-1])):
        if len(rest) > 2 and gap > max(STRAY_DAYS, STRAY_FACTOR * np.ptp(rest)):
            return (
                "and one lies far from all the rest, as a placeholder would; if it is one, leave "
                "it out with --start or --end"
            )
    return None
