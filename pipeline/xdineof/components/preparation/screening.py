"""Rejecting outliers against a first analysis. The method then fills them like any gap."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xdineof.components.component import Component
from xdineof.components.filling import Filling
from xdineof.components.fitting import Fitting
from xdineof.components.means import Means
from xdineof.cubes.cost import Cost
from xdineof.cubes.fields import Apply, Field, Static, Stored
from xdineof.cubes.halos import Halo, HaloField
from xdineof.cubes.reads import with_reads
from xdineof.cubes.record import Record
from xdineof.cubes.regions import Region
from xdineof.execution.job import Array, Job
from xdineof.reading import Series
from xdineof.settings import Settings
from xdineof.stages import covariances, windows
from xdineof.stages.local import LocalModel
from xdineof_tasks import outliers

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class _Evidence(HaloField):
    anomaly: Field
    residual: Field
    sea: Field

    def sources(self) -> Sequence[Field]:
        return self.anomaly, self.residual, self.sea

    def compute(self, window: Region) -> np.ndarray:
        anomaly, residual, sea = (self.halo.read(field, window) for field in self.sources())
        return outliers.evidence(anomaly, residual, sea[:1])

    def sample(self, region: Region) -> np.ndarray:
        found = self.read(region)
        return found[:2, ~np.isnan(found[0])]

    def mark(self, weights: np.ndarray, side: str, target: Array, region: Region) -> int:
        target[region] = rejected = outliers.reject(self.read(region), weights, side)
        return int(np.count_nonzero(rejected))


@dataclass(frozen=True)
class Screen:
    means: Means
    step: float
    local: LocalModel
    weights: np.ndarray

    def _evidence(self, job: Job, record: Record, anomaly: Field) -> _Evidence:
        residual = anomaly - self.local.analyse(job, record, anomaly)
        root = Apply(np.sqrt, record.precision)
        sea = Static(job.share(record.domain[None], record.layout.map_chunks))
        return _Evidence(Halo.on(record.grid, 1), anomaly, residual * root, sea)

    def _mark(self, job: Job, record: Record, evidence: _Evidence) -> tuple[Record, int]:
        layout = record.layout
        rejected = job.array(layout.shape, layout.chunks, bool)
        mark = partial(evidence.mark, self.weights, job.settings.screen_side, rejected)
        count = sum(job.map(with_reads(mark, layout, evidence), layout.blocks(), staged=True))
        points = Apply(np.greater, record.points, Stored(rejected))
        return replace(record, rejected=Stored(rejected), points=points), count


class Screening(Component[Screen]):
    name = "screening"
    stores = Screen

    def cost(self, series: Series, settings: Settings) -> Cost:
        if not settings.screen:
            return Cost()
        return Cost(
            mosaics=1, flag_cubes=1, maps=2, passes_over_tiles=1, fit_stages=(("screen", 30),)
        )

    def fit(self, variable: Fitting) -> Screen | None:
        job, record = variable.job, variable.record
        if not job.settings.screen:
            return None
        with job.stage("screen"):
            means, step = Means.fit(job, record, record.anomaly), record.step
            anomaly = record.anomaly - means.fields(job, record, record.anomaly, step).smooth
            screen = Screen(means, step, covariances.calibrate(job, record, anomaly), np.zeros(2))
            evidence = screen._evidence(job, record, anomaly)
            samples = job.map(
                with_reads(evidence.sample, record.layout, evidence),
                windows.choose(record, windows.NOISE_WINDOW, windows.NOISE_CELLS),
            )
            screen = replace(screen, weights=outliers.score_weights(np.hstack(samples)))
            record, count = screen._mark(job, record, evidence)
        log.info("%s: %d outliers rejected", record.name, count)
        variable.go_on_with(record)
        return screen

    def apply(self, screen: Screen, variable: Filling) -> None:
        job, record = variable.job, variable.record
        with job.stage("screen"):
            anomaly = (
                record.anomaly
                - screen.means.fields(job, record, record.anomaly, screen.step).smooth
            )
            variable.record = screen._mark(job, record, screen._evidence(job, record, anomaly))[0]
