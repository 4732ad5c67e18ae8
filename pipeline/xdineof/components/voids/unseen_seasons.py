"""The error of a fitted climatology at a pixel, in a season when the pixel is never seen."""

from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from xdineof.components.component import Component
from xdineof.components.filling import Filling
from xdineof.components.fitting import Fitting
from xdineof.cubes.fields import Apply, LowRank
from xdineof.cubes.matrix import Matrix, Panel
from xdineof.cubes.reads import with_reads
from xdineof.cubes.regions import areas, extent
from xdineof.execution.job import Array
from xdineof.stages import loadings, periods
from xdineof.stages.periods import Place
from xdineof_tasks import normal
from xdineof_tasks.temporal import climatology


@dataclass(frozen=True)
class HarmonicErrors:
    covariances: Array
    """The error covariance of each pair of the climatology's harmonics, as (pair, row, column)."""


def _seen_products(
    panel: Panel, design: np.ndarray, period: slice, place: Place
) -> tuple[np.ndarray]:
    """Sum the products of the harmonics over each pixel's observations, as (row, column, pair)."""
    products = normal.outer_products(design.T)
    terms = (
        np.tensordot(~np.isnan(panel.values.read(slab)), products[:, slab[0]], (0, 1))
        for slab in panel.slabs(place, period=period)
    )
    return (reduce(np.add, terms),)


def _store_covariances(target: Array, place: Place, sums: np.ndarray) -> None:
    covariances = climatology.error_covariances(sums.reshape(-1, sums.shape[-1]))
    target[:, *place] = covariances.reshape(*extent(place), -1).transpose(2, 0, 1)


class UnseenSeasons(Component[HarmonicErrors]):
    name = "unseen_seasons"
    stores = HarmonicErrors

    def fit(self, variable: Fitting) -> HarmonicErrors | None:
        job, record = variable.job, variable.prepared
        if record.options.climatology != "fit":
            return None
        design = climatology.harmonics(record.time.year_phase())
        (panel,), pairs = Matrix.alone(record).panels(), design.shape[1] ** 2
        area = loadings.area_of_task(panel, design.shape[1])
        target, places = (
            job.array((pairs, *panel.shape[1:]), (pairs, *area[1:])),
            areas(panel.shape, area),
        )
        periods.add_up(
            job,
            with_reads(partial(_seen_products, panel, design), panel, panel.values),
            partial(_store_covariances, target),
            periods.divide(panel.shape[0], panel.block[0], len(places), pairs),
            places,
        )
        return HarmonicErrors(target)

    def apply(self, state: HarmonicErrors, variable: Filling) -> None:
        record, analysis = variable.prepared, variable.analysis
        design = climatology.harmonics(record.time.year_phase())
        products = (design[:, :, None] * design[:, None]).reshape(len(design), -1)
        in_gaps = Apply(np.abs, LowRank(state.covariances, products)) * Apply(
            np.isnan, record.anomaly
        )
        variable.analysis = analysis.with_variance(analysis.variance + in_gaps)
