"""Means over a region or at every cell, with their standard errors from the members of an ensemble.

A standard error is the RMS by which the same mean of the members departs from it. The members are
drawn tile by tile and never stored: each tile gives its share of a few sums.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import Any, NamedTuple

import numpy as np

from xdineof.commands.average.periods import Periods
from xdineof.commands.ensemble.cutouts import Cutout
from xdineof.commands.ensemble.members import (
    draw_of_images,
    draw_patches,
    groups_of,
    in_window,
    keys_of,
)
from xdineof.commands.ensemble.stored_fills import Drawable
from xdineof.commands.ensemble.tiling import TaperedTile, tapered_tiles
from xdineof.components.ensembles.simulator import Simulator
from xdineof.conventions import flag_values
from xdineof.cubes.fields import Field
from xdineof.cubes.reads import with_reads
from xdineof.cubes.regions import extent, indices_of
from xdineof.errors import InputError
from xdineof.execution.job import Job
from xdineof.output.canonical import InStore
from xdineof.storage.fetching import Declared
from xdineof_tasks.census import without_gaps
from xdineof_tasks.ensembles import lognormal
from xdineof_tasks.local.spectrum import along_time

DRAWN_CELLS, FEWEST_MEMBERS, MOST_MEMBERS = 20_000_000, 20, 100
"""By default there are as many members as make up so many cells, within these limits."""
PERIODS_IN_A_TASK = 24
"""A task of maps holds so many for each member."""

Reduce = Callable[[np.ndarray], np.ndarray]
"""Takes weighted sums of a cube on a tile's patch."""


class Averages(NamedTuple):
    values: np.ndarray
    errors: np.ndarray
    coverage: np.ndarray
    """The share of the cells that have values, by weight."""


@dataclass(frozen=True, eq=False)
class _TileSums:
    values: Field
    errors: Field
    log: bool
    bounds: tuple[float, float]
    simulator: Simulator | None
    members: int

    def __call__(
        self, reduce: Reduce, tile: TaperedTile, of_images: np.ndarray | None
    ) -> np.ndarray:
        """Return several sums along the first axis.

        They are of the cells with values, those values, their error variances, the members' mean
        squared errors, and then each member's errors.
        """
        width = tile.tile.area.columns
        values, errors = (
            field.read_wrapped(tile.patch, width) for field in (self.values, self.errors)
        )
        known, gain = ~np.isnan(values), np.ones(1, np.float32)
        values, errors = without_gaps(values), without_gaps(errors)
        if self.log:
            values, gain = lognormal.mean_and_gain(values, errors)
            values = values.clip(max=self.bounds[1])
        sums = [reduce(known.astype(np.float32)), reduce(values)]
        if not self.simulator:
            return np.array([*sums, *[0 * sums[0]] * (2 + self.members)])
        squares, of_members = np.zeros_like(errors), []
        for drawn in draw_patches(self.simulator, tile, keys_of(0, self.members), None, of_images):
            drawn *= gain
            squares += drawn**2
            of_members.append(reduce(drawn))
        squares /= self.members
        # At an observed cell the members know more than the error map, from the observation itself.
        flags = self.simulator.fill.flags.read_wrapped(tile.patch, width)
        variances = np.where(flags == flag_values.OBSERVED, squares, (gain * errors) ** 2)
        return np.array([*sums, reduce(variances), reduce(squares), *of_members])


def _means(sums: np.ndarray) -> np.ndarray:
    """Turn the result of `_TileSums` into the weight with values, the mean and its variance."""
    known, total, variances, squares = sums[:4]
    # A few members are by chance a little larger or smaller than the error map, which is known.
    variance = np.mean(sums[4:] ** 2, axis=0) * variances / (squares + 1e-35)
    divisor = np.where(known > 0, known, np.nan)
    return np.array([known, total / divisor, variance / divisor**2])


def _in_region(sums: _TileSums, weights: np.ndarray, tile: TaperedTile, of_images: Any) -> tuple:
    flat = (weights * np.outer(*tile.tile.area.taper)).ravel()
    return (sums(lambda cube: cube.reshape(len(cube), -1) @ flat * tile.in_time, tile, of_images),)


def _in_periods(sums: _TileSums, shares: np.ndarray, tile: TaperedTile, of_images: Any) -> tuple:
    return (sums(partial(along_time, matrix=shares * tile.in_time), tile, of_images),)


def _finish_maps(total: tuple) -> np.ndarray:
    return _means(total[0].astype(float)).astype(np.float32)


class Averager:
    """Averages one variable with these (row, column) `weights`, zero outside the region."""

    def __init__(
        self, job: Job, drawable: Drawable, weights: np.ndarray, members: int | None
    ) -> None:
        self.job, self.drawable, self.weights = job, drawable, weights * drawable.record.domain
        record, simulator = drawable.record, drawable.simulator
        every = tapered_tiles(record, record.layout.tile)
        areas = {tile.tile.area for tile in every}
        self._weights = {area: self._on_patch(area.patch) for area in areas}
        self.tiles = [tile for tile in every if self._weights[tile.tile.area].any()]
        if not self.tiles:
            raise InputError(
                f"the region holds no sea cell of {record.name}; widen the box or the mask"
            )
        cells = sum(prod(extent(tile.window)) for tile in self.tiles)
        members = members or int(
            np.clip(DRAWN_CELLS // max(cells, 1), FEWEST_MEMBERS, MOST_MEMBERS)
        )
        values, log = InStore(drawable.variable, record.name), record.scaling.log
        self._sums = _TileSums(
            values, drawable.fill.errors, log, record.options.interval(), simulator, members
        )
        drawn = (
            job.map(partial(draw_of_images, simulator), groups_of(0, members)) if simulator else []
        )
        shared = [of_group for of_group in drawn if of_group is not None]
        self._of_images = np.concatenate(shared) if shared else None

    def _on_patch(self, patch: tuple[slice, slice]) -> np.ndarray:
        return self.weights[patch[0]].take(indices_of(patch[1]), axis=1, mode="wrap")

    def _call(self, first: np.ndarray, tile: TaperedTile) -> tuple:
        return first, tile, in_window(self._of_images, tile)

    def _declared(self, function: Callable[..., tuple]) -> Declared:
        sums = self._sums
        sources = sums.values, sums.errors, *(sums.simulator.sources if sums.simulator else ())
        return with_reads(partial(function, sums), self.drawable.record.layout, *sources)

    def over_region(self, periods: Periods) -> Averages:
        by_first_image = defaultdict(list)
        for tile in self.tiles:
            by_first_image[tile.tile.times.start].append(
                self._call(self._weights[tile.tile.area], tile)
            )
        totals = self.job.totals(self._declared(_in_region), list(by_first_image.values()))
        sums = np.zeros((len(periods), 4 + self._sums.members))
        for first, (total,) in zip(by_first_image, totals, strict=True):
            np.add.at(sums, periods.of_images[first : first + total.shape[1]], total.T)
        known, means, variances = _means(sums.T)
        coverage = np.round(known / (self.weights.sum() * periods.images), 6)
        return Averages(means, np.sqrt(variances), coverage)

    def at_every_cell(self, periods: Periods, part: Cutout) -> Averages:
        """Return (period, row, column) maps of a part of the grid, with NaN outside the region."""
        groups = defaultdict(list)
        for tile in self.tiles:
            numbers = periods.of_images[tile.tile.times]
            for batch in np.unique(numbers // PERIODS_IN_A_TASK).tolist():
                wanted = np.arange(len(periods))[batch * PERIODS_IN_A_TASK :][:PERIODS_IN_A_TASK]
                shares = np.equal.outer(wanted, numbers).astype(np.float32)
                groups[batch, tile.tile.area].append(self._call(shares, tile))
        totals = self.job.totals(self._declared(_in_periods), list(groups.values()), _finish_maps)
        maps = np.zeros((3, len(periods), *part.shape[1:]), np.float32)
        for (batch, area), means in zip(groups, totals, strict=True):
            (rows, y), (columns, x) = (part.along(axis, area.patch[axis - 1]) for axis in (1, 2))
            times = slice(batch * PERIODS_IN_A_TASK, (batch + 1) * PERIODS_IN_A_TASK)
            maps[:, times, rows[:, None], columns] += (means * np.outer(*area.taper))[
                ..., y[:, None], x
            ]
        maps[:, :, self.weights[np.ix_(part.rows, part.columns)] == 0] = np.nan
        coverage = np.round(maps[0] / periods.images[:, None, None].astype(np.float32), 5)
        return Averages(maps[1], np.sqrt(maps[2]), coverage)
