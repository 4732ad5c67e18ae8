"""The output's time axis: the input's images, with empty ones for `step` and `forecast`."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from xdineof.conventions import times
from xdineof.conventions.calendars import DAY
from xdineof.conventions.times import typical_step
from xdineof.cubes.fields import reads_at
from xdineof.cubes.matrix import TIE
from xdineof.cubes.regions import Region, extent
from xdineof.errors import InputError
from xdineof.reading import Lazy, Series, TimeAxis
from xdineof.reading.time import labels
from xdineof.settings import Settings, duration_in_days
from xdineof.storage.fetching import Fetch

MOST_STEPS_PER_IMAGE = 100
MOST_EMPTY_STEPS = 100_000
MOST_FORECASTS = 1000
JITTER = 0.1
"""The share of a step that a forecast may overshoot. Times of day vary, so three median steps may
be a little over three days."""


@dataclass(frozen=True, eq=False, kw_only=True)
class OutputAxis(TimeAxis):
    image_days: np.ndarray
    """The time that the input gave to the image at each place, or NaN where there is none."""
    forecast: np.ndarray
    """Whether each time lies after the last image of all variables on this axis."""

    @classmethod
    def of(cls, time: TimeAxis, image_days: np.ndarray | None = None, forecasts: int = 0) -> Self:
        if isinstance(time, cls) and image_days is None:
            return time
        added: dict[str, Any] = {
            "image_days": time.days if image_days is None else image_days,
            "forecast": np.arange(len(time)) >= len(time) - forecasts,
        }
        return cls(**vars(time) | added)

    @property
    def given(self) -> np.ndarray:
        """The places that hold an image of the input."""
        return np.flatnonzero(~np.isnan(self.image_days))

    @property
    def images(self) -> np.ndarray:
        """For each place, the number of its image among the input's, or -1."""
        return np.where(np.isnan(self.image_days), -1, np.cumsum(~np.isnan(self.image_days)) - 1)

    def take(self, places: np.ndarray) -> Self:
        arrays = {k: v[places] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, **arrays)

    def of_images(self) -> TimeAxis:
        """The input's own axis."""
        return TimeAxis.from_days(self.dim, self.image_days[self.given], self.calendar)


def output_axes(
    inputs: Sequence[TimeAxis], settings: Settings, through: float | None = None
) -> list[OutputAxis]:
    """One for each variable. With `step` they all have the same times, in phase with `through`."""
    if not settings.step:
        return [followed_by(time, _leads(typical_step(time.days), settings)) for time in inputs]
    step = duration_in_days(settings.step)
    days = _steps(inputs, settings.step, through)
    leads = _leads(step, settings)
    axes = []
    for time in inputs:
        places = times.nearest(time.days, days, min(TIE, step / 10), later_on_ties=True)
        if len(shared := np.flatnonzero(np.diff(places) == 0)):
            raise InputError(
                f"the images at {time.label(shared[0])} and {time.label(shared[0] + 1)} fall on "
                f"the same step of {settings.step}; give a shorter --step, or average the input "
                "over each step first"
            )
        image_days = np.full(len(days) + len(leads), np.nan)
        image_days[places] = time.days
        regular = TimeAxis.from_days(time.dim, np.append(days, days[-1] + leads), time.calendar)
        axes.append(OutputAxis.of(regular, image_days, len(leads)))
    return axes


def followed_by(time: TimeAxis, leads: np.ndarray) -> OutputAxis:
    """Extend a time axis by forecasts that lie these many days after its end."""
    if not len(leads):
        return OutputAxis.of(time)
    longer = TimeAxis.from_days(
        time.dim, np.append(time.days, time.days[-1] + leads), time.calendar
    )
    return OutputAxis.of(longer, np.append(time.days, leads * np.nan), len(leads))


def _leads(step: float, settings: Settings) -> np.ndarray:
    """How many days ahead each forecast lies."""
    if not settings.forecast:
        return np.zeros(0)
    ahead = duration_in_days(settings.forecast)
    count = int(ahead / step + (TIE if settings.step else JITTER))
    if count > MOST_FORECASTS:
        raise InputError(
            f"--forecast {settings.forecast} asks for {count:,} images, and the most is "
            f"{MOST_FORECASTS:,}; give a shorter one"
        )
    return step * np.arange(1, count + 1) if count else np.array([ahead])


def _steps(inputs: Sequence[TimeAxis], duration: str, through: float | None) -> np.ndarray:
    """Evenly spaced days, from the one nearest the first image to the one nearest the last."""
    step, days = duration_in_days(duration), np.concatenate([time.days for time in inputs])
    count, images = int(np.ptp(days) / step) + 1, max(map(len, inputs))
    if count > min(MOST_STEPS_PER_IMAGE * images, images + MOST_EMPTY_STEPS):
        raise InputError(
            f"--step {duration} would make {count:,} images out of {images:,}, and the most is "
            f"{MOST_STEPS_PER_IMAGE} times as many, or {MOST_EMPTY_STEPS:,} more; give a longer "
            "step, or leave out stray dates with --start and --end"
        )
    # Whole milliseconds, as stored, so that every run arrives at the very same times.
    unit = DAY if inputs[0].calendar else 1
    origin = _typical_time(inputs[0].days, step) if through is None else through
    first, last = (int((day - origin) // step) for day in (days.min(), days.max()))
    size, start = (round(value * unit) if unit > 1 else value for value in (step, origin))
    around = (start + float(size) * np.arange(first, last + 2)) / unit
    ends = np.array([days.min(), days.max()])
    first, last = times.nearest(ends, around, min(TIE, step / 10), later_on_ties=True)
    return around[first : last + 1]


def _typical_time(days: np.ndarray, step: float) -> float:
    """Return the time of the image with the median phase, so that a few odd ones do not move the
    others."""
    turns = np.exp(2j * np.pi * (days - days[0]) / step)
    order = np.argsort(np.angle(turns * turns.sum().conjugate()), kind="stable")
    return float(days[order[len(days) // 2]])


@dataclass(frozen=True, eq=False)
class WithEmptyImages:
    """A `Lazy`. Unlike a splice, it leaves a Dask array lazy."""

    source: Lazy
    images: np.ndarray
    """For each time, the source's image or -1. They ascend without a break."""
    dtype: np.dtype
    lazy: bool = False

    def __getitem__(self, region: Region) -> Any:
        library: Any = np
        if self.lazy:
            import dask.array as library
        images = self.images[region[0]]
        if not len(present := images[images >= 0]):
            return library.full(extent(region), np.nan, dtype=self.dtype)
        values = self.source[slice(int(present[0]), int(present[-1]) + 1), region[1], region[2]]
        if len(present) == len(images):
            return values
        empty = library.full((1, *values.shape[1:]), np.nan, dtype=values.dtype)
        return library.concatenate([values, empty])[
            np.where(images < 0, len(present), images - present[0])
        ]

    def reads(self, region: Region) -> Iterable[Fetch]:
        return reads_at(self.source, self.images[region[0]], region)


def on_axis(series: Series, axis: OutputAxis) -> Series:
    """Put empty images into a series at the times that the `axis` adds to it."""
    images, given = axis.images, axis.given
    if len(given) == len(axis):
        return replace(series, time=axis)

    def cube(source: Lazy) -> Lazy:
        return WithEmptyImages(source, images, series.dtype, series.lazy)

    return replace(
        series,
        time=axis,
        values=cube(series.values),
        errors=None if series.errors is None else cube(series.errors),
        stamps=series.stamps and tuple("" if i < 0 else series.stamps[i] for i in images),
        duplicates=None if series.duplicates is None else np.append(series.duplicates, 0)[images],
        labels=labels.gathered(len(images), [labels.piece(series.labels, images)]),
        checksums={int(given[image]): value for image, value in series.checksums.items()},
    )
