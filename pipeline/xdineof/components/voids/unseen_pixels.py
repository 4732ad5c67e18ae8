"""The pixels that a mask adds and no image sees. A variogram around them gives their error."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xdineof.components.component import Component
from xdineof.components.filling import Filling
from xdineof.components.fitting import Fitting
from xdineof.cubes.fields import Apply, Field, Reindexed, Static
from xdineof.cubes.halos import Halo, without_halo
from xdineof.cubes.plan import HALO_PIXELS
from xdineof.cubes.reads import with_reads
from xdineof.cubes.regions import Region, areas, extent
from xdineof.cubes.tiles import Tile
from xdineof.execution.job import Array
from xdineof.stages import means, tiles, windows
from xdineof.stages.periods import Place

SIDE = 128
"""The side of the area that one task takes, in pixels."""
IMAGES = 40
"""The variogram is measured in at most so many images."""


@dataclass(frozen=True)
class UnseenVariance:
    variance: Array
    """The (1, row, column) error variance at the pixels that no image of the fit saw."""


@dataclass(frozen=True, eq=False)
class _Variograms:
    """All that a task needs to work out the error of the unseen pixels in one area."""

    values: Field
    images: int
    counts: Field
    noise: float
    kriged: bool

    def store(self, grid: Halo, target: Array, place: Place) -> None:
        from xdineof_tasks.errors import unseen  # SciPy is slow to load, and few runs need this.

        region: Region = slice(0, self.images), *place
        halo = replace(grid, pixels=unseen.REACH)
        window = halo.around(region)
        counts = halo.read(self.counts, (slice(0, 1), *window[1:]))[0]
        if (without_halo(counts, window, region) == 0).any() and (counts > 0).any():
            values = halo.read(self.values, window)
            sums = unseen.weighted_variance(values, counts, self.noise, self.kriged)
        else:
            sums = np.array([0 * counts, 1e-12 * (counts != 0)], np.float32)
        target[:, *place] = without_halo(sums, window, region)


def _measured_or_near(sums: np.ndarray, near: np.ndarray) -> np.ndarray:
    return np.divide(sums[0], sums[1], out=near, where=sums[1] > 0)


def _at_least_unseen(variance: np.ndarray, unseen: np.ndarray, counts: np.ndarray) -> np.ndarray:
    # Each variance holds much of the other, and an update may see a pixel that the fit did not.
    return np.maximum(variance, unseen[:1] * (counts[:1] == 0))


def _towards_neighbours(estimate: Field, sea: Field, variance: Array, tile: Tile) -> np.ndarray:
    """Return what turns the estimate at the unseen pixels into a mean of the pixels around them."""
    from xdineof_tasks.errors.unseen import interpolated

    unseen = tile.read(Static(variance), slice(0, 1)) > 0
    if not unseen.any():
        return np.zeros(extent(tile.window), np.float32)
    values = tile.read(estimate)
    return (interpolated(values, tile.read(sea, slice(0, 1)) & ~unseen) - values) * unseen


@dataclass(frozen=True)
class UnseenPixels(Component[UnseenVariance]):
    interpolates: bool = False
    """Whether to fill them from their neighbours too, for a background that has no values there."""

    name = "unseen_pixels"
    stores = UnseenVariance

    def fit(self, variable: Fitting) -> UnseenVariance | None:
        job, record, analysis = variable.job, variable.observed, variable.analysis
        assert analysis
        if not record.census.has_history:  # Then validation has been about just such pixels.
            return None
        if np.count_nonzero(record.census.per_pixel) == np.count_nonzero(record.domain):
            return None
        chosen, shape = windows.spread_over(record.census.per_image, IMAGES), record.layout.shape
        counts, sums = Static(record.census.staged), job.array((2, *shape[1:]), (2, SIDE, SIDE))
        values, kriged = Reindexed(record.anomaly, chosen), not self.interpolates
        variograms = _Variograms(values, len(chosen), counts, analysis.noise, kriged)
        store = partial(variograms.store, Halo.on(record.grid, 0), sums)
        job.map(
            with_reads(store, record.layout, counts), areas(shape, (1, SIDE, SIDE)), staged=True
        )
        smoothing = means.Smoothing(1.0, record.grid.periodic, finish=_measured_or_near)
        variance = smoothing.apply(job, sums)
        job.discard(sums)
        return UnseenVariance(variance)

    def apply(self, state: UnseenVariance, variable: Filling) -> None:
        record, analysis, unseen = variable.prepared, variable.analysis, Static(state.variance)
        if self.interpolates:
            change = partial(_towards_neighbours, analysis.estimate, record.sea, state.variance)
            halos = HALO_PIXELS, 0
            changes = tiles.mosaic(variable.job, record, change, [unseen], halos, record.wanted)
            analysis = replace(analysis, large=analysis.large + changes)
        variance = Apply(_at_least_unseen, analysis.variance, unseen, Static(record.census.staged))
        variable.analysis = analysis.with_variance(variance)
