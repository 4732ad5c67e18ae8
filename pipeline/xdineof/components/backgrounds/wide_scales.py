"""The background of one or two images, which have no history to take means or EOFs from.

It is an OI on bins of a few pixels. That is cheap enough to look far beyond each tile, and so
carries fronts and gradients across holes that the local OI cannot see over.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from xdineof.components.blend import Offer
from xdineof.components.component import Component
from xdineof.components.filling import Filling
from xdineof.components.fitting import Fitting
from xdineof.cubes.cost import Cost
from xdineof.cubes.fields import Field, Static
from xdineof.cubes.geometry import Geometry
from xdineof.cubes.reads import with_reads
from xdineof.cubes.record import FEWEST_FOR_HISTORY, Record
from xdineof.cubes.regions import Region
from xdineof.cubes.tiles import Tile
from xdineof.execution.job import Array, Job
from xdineof.reading import Series
from xdineof.settings import Settings
from xdineof.stages import covariances, means, tiles, windows
from xdineof_tasks.local import multiscale_fit, wide
from xdineof_tasks.local.covariance import Axes, Covariance

HALO_PIXELS = 128
BASE_PIXELS = 128.0
"""The OI is of the departures from a mean over so many pixels, which reaches into any hole."""
WINDOW, WINDOW_CELLS = (2, 384, 512), 3_000_000
"""The variogram is measured in windows of this shape, with so many cells in all."""


@dataclass(frozen=True)
class WideModel:
    base: Array
    """The (1, row, column) map of the very smooth mean."""
    covariance: Covariance
    """The covariance of the bins' departures from it."""


def _measure(values: Field, region: Region, axes: Axes) -> tuple:
    return wide.window_sums(values.read(region), axes)


def _analyse(values: Field, covariance: Covariance, tile: Tile) -> np.ndarray:
    return wide.analyse(tile.read(values), tile.axes, covariance)


def _variance(values: Field, pixel: float, covariance: Covariance, tile: Tile) -> np.ndarray:
    return wide.variance(tile.read(values), pixel, covariance)


def _offer(job: Job, record: Record, model: WideModel) -> Offer:
    departures, pixel = record.anomaly - Static(model.base), Geometry(record.grid).pixel

    def on_tiles(function: Callable[[Tile], np.ndarray]) -> Field:
        return tiles.mosaic(job, record, function, [departures], (HALO_PIXELS, 0))

    analysis = on_tiles(partial(_analyse, departures, model.covariance))
    variance = on_tiles(partial(_variance, departures, pixel, model.covariance))
    return Offer(Static(model.base) + analysis, variance=variance)


class WideScales(Component[WideModel]):
    name = "wide_scales"
    stores = WideModel

    def cost(self, series: Series, settings: Settings) -> Cost:
        if len(series.time) >= FEWEST_FOR_HISTORY:
            return Cost()
        return Cost(mosaics=4, maps=1, passes_over_tiles=2, mosaics_written=4, mosaic_reads=8)

    def fit(self, variable: Fitting) -> WideModel | None:
        job, training = variable.job, variable.training
        if training.census.has_history:
            return None
        with job.stage("wide scales"):
            sums = means.per_pixel(job, training, training.anomaly)[0]
            base = means.Smoothing(BASE_PIXELS, training.grid.periodic).apply(job, sums)
            job.discard(sums)
            departures = training.anomaly - Static(base)
            bin_size = wide.BIN_PIXELS * Geometry(training.grid).pixel
            fit = partial(
                covariances.several_scales, *multiscale_fit.dictionary(bin_size, training.step)
            )
            chosen = covariances.placed_windows(
                training, [windows.choose(training, WINDOW, WINDOW_CELLS)]
            )
            measure = with_reads(partial(_measure, departures), training.layout, departures)
            (covariance,) = job.totals(measure, chosen, fit, Covariance)
            model = WideModel(base, multiscale_fit.spread_over_lengths(covariance).pruned())
            offer = _offer(job, training, model)
        variable.candidates.start_from(offer.field)
        variable.candidates.enter(self.name, offer)
        return model

    def apply(self, model: WideModel, variable: Filling) -> None:
        with variable.job.stage("wide scales"):
            variable.offers[self.name] = _offer(variable.job, variable.record, model)
