"""A mask that changes in time, as sea ice does."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from xdineof.conventions import times
from xdineof.errors import InputError
from xdineof.reading.time.axis import TimeAxis

REACH = 1.5
"""A mask serves the images up to so many of its own time steps away."""


class MaskImages(NamedTuple):
    days: np.ndarray
    cube: Any
    """A `Lazy` that is nonzero in the masked cells."""
    reach: float
    """How far from one of the `days` an image may lie, to be given that day's mask."""


@dataclass(frozen=True, eq=False)
class MaskAtTimes:
    """A `Lazy` that is true in the masked cells of a series."""

    cubes: Sequence[Any]
    cube_of_image: np.ndarray
    index_in_cube: np.ndarray

    def __getitem__(self, region: tuple[slice, slice, slice]) -> np.ndarray:
        cubes, indices = self.cube_of_image[region[0]], self.index_in_cube[region[0]]
        masked = np.zeros([part.stop - part.start for part in region], bool)
        for number in np.unique(cubes):
            wanted = indices[cubes == number]
            block = self.cubes[number][slice(int(wanted.min()), int(wanted.max()) + 1), *region[1:]]
            masked[cubes == number] = np.asarray(block)[wanted - wanted.min()] != 0
        return masked


@dataclass(frozen=True, eq=False)
class ChangingMask:
    sources: tuple[MaskImages, ...]
    """An image takes its mask from the first of these that has its time, or else the nearest."""
    is_ice: bool

    def before(self, other: "ChangingMask | None") -> Self:
        """Return this mask, with another one for the times that it lacks."""
        return replace(self, sources=self.sources + other.sources) if other else self

    def at(self, time: TimeAxis, needed: np.ndarray) -> MaskAtTimes:
        """An image that is not `needed`, such as a forecast, takes the nearest mask."""
        source, index = np.zeros(len(time), int), times.nearest(time.days, self.sources[0].days)
        distance = np.full(len(time), np.inf)
        for number, (days, _, reach) in enumerate(self.sources):
            positions = times.positions(time.days, days, reach)
            apart = np.where(positions >= 0, np.abs(days[positions] - time.days), np.inf)
            # Within half its own time step, a mask is the one for that very time.
            apart[apart <= reach / REACH / 2] = 0
            nearer = apart < distance
            source[nearer], index[nearer], distance[nearer] = (
                number,
                positions[nearer],
                apart[nearer],
            )
        if len(missing := np.flatnonzero(np.isinf(distance) & needed)):
            raise InputError(
                f"the mask changes with time, and has none near {time.label(missing[0])}; give it "
                "as FILE#VAR, with the dates of the input"
            )
        return MaskAtTimes([each.cube for each in self.sources], source, index)
