"""Which images of another series stand for each time of a record, and with what weights."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from xdineof.conventions import times
from xdineof.conventions.calendars import DAY, Date, to_dates
from xdineof.errors import InputError
from xdineof.reading.time.axis import TimeAxis

SLOWER = 1.5
"""A series whose step is this many times the record's, or more, is interpolated."""
FASTER = 0.75
"""One whose step is below this share of the record's is averaged."""
LONGEST_HOLE = 2.5
"""In its own steps: interpolation bridges one missing image, and no more."""
SAME_DAY = 0.5


@dataclass(frozen=True, eq=False)
class Pairing:
    """Time `t` takes the images from `first[t]` up to `stop[t]`."""

    first: np.ndarray
    stop: np.ndarray
    later: np.ndarray
    """The weight of the later of two images that are interpolated between. NaN for a mean."""

    @classmethod
    def one_each(cls, images: np.ndarray) -> Self:
        """Negative numbers stand for none."""
        return cls(images.clip(0), (images + 1).clip(0), np.full(len(images), np.nan))

    @property
    def paired(self) -> np.ndarray:
        return self.stop > self.first

    def images(self, span: slice = slice(None)) -> np.ndarray:
        """Those that these times need."""
        each = map(np.arange, self.first[span], self.stop[span])
        return np.unique(np.concatenate(list(each)))

    def weights(self, span: slice, image: int) -> np.ndarray:
        """Of one image at each of these times. A value needs known weights of half or more."""
        first, stop, later = self.first[span], self.stop[span], self.later[span]
        weights = np.nan_to_num(np.where(image == first, 1 - later, later), nan=1.0)
        return np.where((first <= image) & (image < stop), weights, 0).astype(np.float32)


def step_of(time: TimeAxis) -> float:
    """The time between images where none is missing, in days."""
    steps = np.diff(time.days)
    if not len(steps):
        return 1.0
    short = np.quantile(steps, 0.2, method="lower")
    return float(np.median(steps[(steps >= short) & (steps < SLOWER * short)]))


def pair(ours: TimeAxis, theirs: TimeAxis, our_step: float, their_step: float) -> Pairing:
    """Raises `InputError`, with the end of a sentence on `theirs`, if nothing relates them."""
    if bool(ours.calendar) != bool(theirs.calendar):
        lacking = "has no dates" if ours.calendar else "has dates, and the input has none"
        raise InputError(f"{lacking}; give both a time axis with dates")
    wanted = _in_calendar(ours, theirs.calendar) + _to_middle(ours, our_step)
    days = theirs.days + _to_middle(theirs, their_step)
    rounding = times.rounding(days)
    nearest = times.nearest(wanted, days, rounding)
    distance = abs(days[nearest] - wanted)
    # Sensors that pass several times a day seldom do so together.
    same_day = min(SAME_DAY, float(np.median(np.diff(days)))) if len(days) > 1 else 0.0
    reach = max(our_step / 2, their_step / 2, same_day if ours.calendar else 0.0)
    alone = Pairing.one_each(np.where(distance <= reach + rounding, nearest, -1))

    later = alone.later
    if their_step < FASTER * our_step:
        edges = wanted + np.array([[-0.5], [0.5]]) * our_step - rounding
        first, stop = np.searchsorted(days, edges)
        several = stop > first
    elif their_step >= SLOWER * our_step and len(days) > 1:
        first = (np.searchsorted(days, wanted) - 1).clip(0, len(days) - 2)
        stop, hole = first + 2, np.diff(days)[first]
        later = (wanted - days[first]) / hole
        several = (later > 0) & (later < 1) & (distance > rounding)
        several &= hole <= LONGEST_HOLE * their_step
    else:
        return alone
    return Pairing(
        np.where(several, first, alone.first),
        np.where(several, stop, alone.stop),
        np.where(several, later, np.nan),
    )


def _dates(time: TimeAxis) -> list[Date]:
    assert time.calendar
    stamps = np.rint(time.days * DAY).astype(np.int64)
    days = to_dates(stamps - stamps % DAY, time.calendar)
    days = days.astype("datetime64[D]") if days.dtype.kind == "M" else days
    return [Date(day.year, day.month, day.day) for day in days.tolist()]


def _to_middle(time: TimeAxis, step: float) -> float:
    """Daily and monthly products are often labelled with the midnight at which they begin."""
    if not time.calendar or step < 1 or (time.days % 1).any():
        return 0.0
    monthly = 28 <= step <= 31 and all(date.day == 1 for date in _dates(time))
    return step / 2 if monthly else 0.5


def _in_calendar(time: TimeAxis, calendar: str | None) -> np.ndarray:
    """The same dates. One that the calendar lacks becomes the last of its month."""
    if not calendar or calendar == time.calendar:
        return time.days
    months = [(Date(date.year, date.month), date.day or 1) for date in _dates(time)]
    days = [min(m.start(calendar) // DAY + day - 1, m.end(calendar) // DAY) for m, day in months]
    return np.array(days) + time.days % 1
