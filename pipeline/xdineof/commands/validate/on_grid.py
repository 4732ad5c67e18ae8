"""Comparing a result with a withheld grid, a block at a time."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from xdineof.commands.validate import matching
from xdineof.commands.validate.at_points import max_gap
from xdineof.commands.validate.other_tools import Run, read_cells
from xdineof.commands.validate.request import Request
from xdineof.commands.validate.tally import Tally
from xdineof.conventions.longitudes import wrapped
from xdineof.errors import InputError
from xdineof.output.filled import BLOCK_CELLS, Filled
from xdineof.reading import Grid, Series
from xdineof.reading.grid import sphere
from xdineof.reading.grid.alignment import locate
from xdineof.reading.points.dates import in_calendar


@dataclass(frozen=True, eq=False)
class _Overlay:
    """A run laid over the reference."""

    run: Run
    indices: list[np.ndarray]
    """For each image, row and column of the reference, the run's, or -1."""
    axes: tuple[int, int, int]
    """Swaps rows and columns if only the dimensions' names pair them."""
    gap: np.ndarray

    @classmethod
    def of(cls, run: Run, reference: Series, request: Request) -> "_Overlay":
        ours, theirs = run.time, reference.time
        if bool(ours.calendar) != bool(theirs.calendar):
            raise InputError(
                f"only one of {run.place} and the reference has dates; "
                "give the reference the result's time axis"
            )
        days = in_calendar(theirs.days, theirs.calendar or "", ours.calendar or "")
        timing = matching.images(ours, days, np.zeros(len(days)), max_gap(request))
        if (found := _shared_cells(run.grid, reference.grid)) is None:
            raise InputError(
                f"the cells of the reference are not those of {run.place}; "
                "regrid it, or give its values as points"
            )
        indices, turned = found
        return cls(run, [timing.image, *indices], (0, 2, 1) if turned else (0, 1, 2), timing.gap)

    def own(self, wanted: Any) -> list[np.ndarray]:
        return [self.indices[axis][wanted[axis]] for axis in self.axes]

    def read(self, layer: str, wanted: Any) -> np.ndarray:
        """At these indices of the reference; NaN where the run has no cell."""
        own = self.own(wanted)
        present = [index >= 0 for index in own]
        if all(map(np.all, present)):
            return self.run.block(layer, own).transpose(self.axes)
        values = np.full([len(index) for index in own], np.nan)
        if all(map(np.any, present)):
            values[np.ix_(*present)] = self.run.block(layer, [index[index >= 0] for index in own])
        return values.transpose(self.axes)


def _shared_cells(ours: Grid, theirs: Grid) -> tuple[list[np.ndarray], bool] | None:
    """Our canonical index for each of their rows and columns, and whether the two are swapped."""
    for inner, outer in ((theirs, ours), (ours, theirs)):
        if found := locate(inner, outer):
            dims, window = found
            step = 1 if dims == outer.dims else -1
            orders = (outer.rows, outer.columns)[::step]
            stored = (window.rows, window.columns)
            indices = [np.argsort(o)[s] for o, s in zip(orders, stored, strict=True)]
            if inner is ours:
                sizes = theirs.shape[::step]
                indices = [_inverse(*pair) for pair in zip(indices, sizes, strict=True)][::step]
            return indices, step < 0
    return _overlap(ours, theirs)


def _inverse(index: np.ndarray, size: int) -> np.ndarray:
    inverse = np.full(size, -1)
    inverse[index] = np.arange(len(index))
    return inverse


def _overlap(ours: Grid, theirs: Grid) -> tuple[list[np.ndarray], bool] | None:
    """For two windows on one regular grid, neither of which holds the other."""
    indices = []
    for axis, name in enumerate(("latitude", "longitude")):
        mine, other = (getattr(grid, name) for grid in (ours, theirs))
        if any(a is None or a.shape[1 - axis] > 1 for a in (mine, other)):
            return None
        mine, other = mine.ravel(), other.ravel()
        index = matching.along(mine, other, 0, circular=True)
        offsets = abs(wrapped(mine[index] - other))[index >= 0]
        if not len(offsets) or offsets.max() > sphere.tolerance(mine):
            return None
        indices.append(index)
    return indices, False


def compare(
    run: Filled, other: Run | None, reference: Series, request: Request, plain: Series | None
) -> tuple[dict[str, Any], set[str]]:
    """The findings, and the options that had an effect on reading.

    `plain` is the reference as it reads without the missing values of the request.
    """
    used = {"level"} if reference.grid.levels else set()
    units = request.units or str(reference.attrs.get("units", ""))
    tally = Tally(run, other, reference.name, units)
    ours = _Overlay.of(run, reference, request)
    rival = _Overlay.of(other, reference, request) if other else None
    kept = [np.flatnonzero(index >= 0) for index in ours.indices]
    images, rows, columns = reference.shape
    tally.left_out["images_outside_period"] = images - len(kept[0])
    tally.left_out["cells_outside_grid"] = rows * columns - len(kept[1]) * len(kept[2])

    numbers = run.blocks(ours.own(kept))
    pieces = [
        [index[numbers[axis] == number] for number in np.unique(numbers[axis])]
        for index, axis in zip(kept, ours.axes, strict=True)
    ]
    for times, *area in product(*pieces):
        # Many images of the reference may belong to one of the result.
        parts = -(-len(times) * len(area[0]) * len(area[1]) // (2 * BLOCK_CELLS))
        for some in np.array_split(times, min(parts, len(times))):
            wanted = [some, *area]
            known = np.isfinite(values := read_cells(reference, wanted))
            if plain and np.isfinite(read_cells(plain, wanted)).sum() > known.sum():
                used, plain = used | {"missing_value"}, None
            if not known.any():
                continue
            layers = {key: ours.read(key, wanted)[known] for key in ("value", "error", "flag")}
            layers["observation"] = ours.read("observation", wanted)[known]
            image = np.repeat(ours.indices[0][some], known.sum(axis=(1, 2)))
            tally.add(
                values[known], image, layers, rival.read("value", wanted)[known] if rival else None
            )
    tally.largest_gap = float(ours.gap[kept[0]].max(initial=0))
    tally.check()
    return tally.findings(), used
