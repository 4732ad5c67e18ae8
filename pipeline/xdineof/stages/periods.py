"""Sums over time for each pixel, divided into periods where the grid has too few areas.

A long regional record has a handful of areas, and a task for each would leave a cluster idle.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from xdineof.cubes.plan import LONG_RECORD_IMAGES, WANTED_TASKS
from xdineof.cubes.regions import spans
from xdineof.execution.job import Job
from xdineof.storage.fetching import Declared

Place = tuple[slice, slice]

ENOUGH_AREAS = 16
"""On a grid of this many areas, each task takes all images of its area, and no map passes through
the client."""
IMAGES_FOR_A_MAP = 3


def divide(images: int, depth: int, areas: int, layers: int = 1) -> list[slice]:
    """The periods of a pass over so many `areas`, each made of whole blocks of `depth` images.

    A task returns `layers` maps for the client to add up, so it takes many more images than that.
    """
    if images < LONG_RECORD_IMAGES or not 0 < areas < ENOUGH_AREAS:
        return [slice(0, images)]
    blocks = -(-images // depth)
    blocks_each = max(-(-blocks // (WANTED_TASKS // areas)), -(-IMAGES_FOR_A_MAP * layers // depth))
    return spans(images, blocks_each * depth)


@dataclass(frozen=True)
class _WithPlace:
    """Puts the place before the sums, so that whoever finishes them knows where they belong."""

    func: Callable[[slice, Place], tuple]
    """Named as in a `partial`, so that tasks are named after it."""

    def __call__(self, period: slice, place: Place) -> tuple:
        return [place], *self.func(period, place)


def _finished(store: Callable[..., Any], total: tuple) -> Any:
    places, *sums = total
    return store(places[0], *sums)


def add_up(
    job: Job,
    sum_over: Declared,
    store: Callable[..., Any],
    periods: Sequence[slice],
    places: Sequence[Place],
) -> list[Any]:
    """For each place, what `store(place, *sums)` returns once it has written its maps to scratch.

    The sums are those of `sum_over(period, place)` over the periods.
    """
    groups = [[(period, place) for period in periods] for place in places]
    placed = replace(sum_over, func=_WithPlace(sum_over.func))
    return list(job.totals(placed, groups, partial(_finished, store), staged=True))
