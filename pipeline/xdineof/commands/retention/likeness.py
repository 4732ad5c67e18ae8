"""Whether the images of an input can stand beside those of a store."""

import numpy as np

from xdineof.conventions.units import comparable, units_of
from xdineof.reading import Series


def other_grid(new: Series, old: Series) -> str | None:
    """How the input's cells differ from the store's, if they do."""
    ours, theirs = new.grid, old.grid
    # Without coordinates, only names show that a square grid was saved the other way round.
    turned = ours.latitude is None and ours.dims != theirs.dims == ours.dims[::-1]
    if ours.matches(theirs) and not turned:
        return None
    shapes = [" x ".join(map(str, grid.shape)) for grid in (ours, theirs)]
    detail = "its coordinates differ" if shapes[0] == shapes[1] else " cells, not ".join(shapes)
    return f"is on another grid ({detail})"


def other_meaning(new: Series, old: Series) -> str | None:
    """How the input's calendar, units or level differ from the store's, if they do."""
    calendars = [
        f"dates in the {series.time.calendar} calendar" if series.time.calendar else "no dates"
        for series in (new, old)
    ]
    if calendars[0] != calendars[1]:
        return f"has {calendars[0]}, where the store has {calendars[1]}"
    units = [comparable(units_of(series.attrs) or "") for series in (new, old)]
    if all(units) and units[0] != units[1]:
        return f"has the units {new.attrs['units']}, where the store has {old.attrs['units']}"
    levels = [", ".join(f"{level:.5g}" for level in s.grid.levels) for s in (new, old)]
    if all(levels) and levels[0] != levels[1]:
        return f"is at level {levels[0]}, where the store is at {levels[1]}"
    return None


def is_numbered(series: Series) -> bool:
    """Whether only their order dates the images, so that a part of them would be misplaced."""
    time = series.time
    return time.calendar is None and np.array_equal(time.days, np.arange(len(time)))
