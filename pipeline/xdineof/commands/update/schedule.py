"""A variable's changes on the output's time axis, which may have times without an image."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xdineof.commands.update.changes import Changes
from xdineof.cubes.time_axis import OutputAxis, followed_by, on_axis, output_axes
from xdineof.output import stamps
from xdineof.output.splicing import NONE, positions, snapped
from xdineof.reading import Series, TimeAxis
from xdineof.settings import Settings


@dataclass(frozen=True, eq=False)
class Schedule:
    """The arrays have an entry for each time that the store will have."""

    changes: Changes
    axis: OutputAxis

    @cached_property
    def origin(self) -> np.ndarray:
        """The time's present index in the store, or NONE."""
        stored = self.changes.stored.axis.days
        return positions(stored, snapped(self.axis, stored))

    @cached_property
    def added(self) -> np.ndarray:
        """Where an image is new to the store, though its time may not be."""
        return self._per_time(self.changes.added, False)

    @cached_property
    def fresh(self) -> np.ndarray:
        """Where the store's observations will not do."""
        return self._per_time(self.changes.fresh, False) | (self.origin == NONE)

    @property
    def only_appends(self) -> bool:
        """Whether every stored time keeps its place, and every stored image its values."""
        count = len(self.changes.stored.axis)
        moved = not np.array_equal(self.origin[:count], np.arange(count))
        return not (moved or (self.changes.late | self.changes.corrected).any())

    def digests(self) -> np.ndarray:
        return self._per_time(self.changes.digests(), stamps.UNKNOWN)

    def series(self, times: np.ndarray) -> Series:
        images = self.axis.images[times]
        return on_axis(self.changes.series(images[images != NONE]), self.axis.take(times))

    def _per_time(self, per_image: np.ndarray, empty: int) -> np.ndarray:
        return np.append(per_image, empty)[self.axis.images]


def schedules(changes: Sequence[Changes], settings: Settings) -> list[Schedule]:
    """Steps keep their phase, and forecasts their distances from the last image."""
    stored = [own.stored.axis for own in changes]
    times = [
        TimeAxis.from_days(old.dim, own.days, old.calendar)
        for own, old in zip(changes, stored, strict=True)
    ]
    if settings.step:
        axes = output_axes(times, settings, through=stored[0].days[0])
    else:
        leads = [old.days[old.given[-1] + 1 :] - old.days[old.given[-1]] for old in stored]
        axes = list(map(followed_by, times, leads))
    return list(map(Schedule, changes, axes))
