"""One series out of a store's images and an input's."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from xdineof.conventions import times
from xdineof.cubes.fields import reads_at
from xdineof.cubes.regions import extent, runs
from xdineof.cubes.time_axis import OutputAxis
from xdineof.output import stamps
from xdineof.reading import Lazy, Region, Series, TimeAxis
from xdineof.reading.time import labels
from xdineof.storage.fetching import Fetch

NONE = -1


@dataclass(frozen=True, eq=False)
class _Spliced:
    """A `Lazy`. Each source comes with its image for every time, or NONE. The rest is missing."""

    sources: list[tuple[Lazy, np.ndarray]]
    dtype: np.dtype

    def __getitem__(self, region: Region) -> np.ndarray:
        values = np.full(extent(region), np.nan, self.dtype)
        for source, images in self.sources:
            own = np.flatnonzero(images[region[0]] != NONE)
            for places, span in runs(images[region[0]][own]):
                values[own[places]] = source[span, region[1], region[2]]
        return values

    def reads(self, region: Region) -> Iterator[Fetch]:
        for source, images in self.sources:
            yield from reads_at(source, images[region[0]], region)


def splice(like: Series, days: np.ndarray, *sources: tuple[Series, np.ndarray]) -> Series:
    """`like` at `days`, with each image taken from the last source that has one."""
    taken = np.zeros(len(days), bool)
    digests = np.full(len(days), stamps.UNKNOWN, np.int64)
    values, errors = [], []
    for series, images in reversed(sources):
        images = np.where(taken, NONE, images)
        own = images != NONE
        taken |= own
        if own.any():
            digests[own] = stamps.digests(series)[images[own]]
            values.append((series.values, images))
            errors += [] if series.errors is None else [(series.errors, images)]
    # An update adds no coordinate to a store.
    pieces = [
        labels.piece(
            {key: series.labels[key] for key in like.labels if key in series.labels}, images
        )
        for series, images in ((like, np.full(len(days), NONE)), *sources)
    ]
    return replace(
        like,
        labels=labels.gathered(len(days), pieces),
        time=TimeAxis.from_days(like.time.dim, days, like.time.calendar),
        values=_Spliced(values, like.dtype),
        errors=None if like.errors is None else _Spliced(errors, like.dtype),
        stamps=stamps.as_stamps(digests),
        duplicates=None,
        lazy=False,
    )


def as_given(series: Series) -> Series:
    """Without the images that `step` and `forecast` added, and at the input's own times."""
    if not isinstance(axis := series.time, OutputAxis):
        return series
    return splice(series, axis.image_days[axis.given], (series, axis.given))


def snapped(time: TimeAxis, known: np.ndarray) -> np.ndarray:
    """The days of `time`, with those that differ from a known one only by rounding set to it."""
    days = time.days
    if not len(known):
        return days
    found = times.positions(days, known, times.rounding(days, known))
    return np.where(found == NONE, days, known[found])


def positions(own: np.ndarray, days: np.ndarray) -> np.ndarray:
    """For each of `days` its index in `own`, or NONE."""
    return times.positions(days, own)
