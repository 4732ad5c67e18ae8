"""Putting new scenes and tiles on the grid of a store that was joined from such."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from xdineof.commands.retention.overlap import moved
from xdineof.cubes.regions import Region
from xdineof.output.splicing import NONE, positions, splice
from xdineof.reading import Lazy, Series
from xdineof.reading.grid import extents

log = logging.getLogger(__name__)


def on_grid_of(stored: Series, new: Series) -> Series:
    """Return `new` on the store's grid if it is a scene of that, and otherwise as it is."""
    grid = stored.grid
    if not (extents.is_joined(grid) and extents.lines_up(new.grid, grid)):
        return new
    cells = extents.cells_in(new.grid, grid)[1:]
    target = [np.flatnonzero(each != extents.OUTSIDE) for each in cells]
    if not all(map(len, target)):
        return new
    if tuple(map(len, target)) != new.grid.shape:
        log.warning(
            "The new images of %s reach beyond the store's grid, and that part of them is left "
            "out; a new fill would take it in",
            new.name,
        )
    rows, columns = (
        np.argsort(order)[each[inside]]
        for order, each, inside in zip(
            (new.grid.rows, new.grid.columns), cells, target, strict=True
        )
    )
    return replace(moved(new, (rows, columns), grid, (target[0], target[1])), chunk_numbers=None)


@dataclass(frozen=True, eq=False)
class _Overlaid:
    """A `Lazy` with the values of `above`, and where it has none with those of `below`."""

    above: Lazy
    below: Lazy

    def __getitem__(self, region: Region) -> np.ndarray:
        values = np.asarray(self.above[region])
        return np.where(np.isnan(values), self.below[region], values)


def over_stored(stored: Series, new: Series, days: np.ndarray) -> Series:
    """Lay the images of `new`, which are at `days`, over those of a joined store.

    A tile that comes late must not displace the other tiles of its date.
    """
    images = positions(stored.time.days, days)
    if not extents.is_joined(stored.grid) or (images == NONE).all():
        return new
    below = splice(stored, days, (stored, images))
    errors = new.errors
    if errors is not None and below.errors is not None:
        errors = _Overlaid(errors, below.errors)
    return replace(new, values=_Overlaid(new.values, below.values), errors=errors, lazy=False)
