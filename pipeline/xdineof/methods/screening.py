"""Rejecting outliers against a first analysis. The method then fills them like any gap."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xdineof.cubes.fields import Apply, Field, Static, Stored
from xdineof.cubes.halos import Halo, HaloField
from xdineof.cubes.reads import with_reads
from xdineof.cubes.record import Record
from xdineof.cubes.regions import Region
from xdineof.execution.job import Array, Job
from xdineof.methods.mean_background import SMOOTH, Means
from xdineof.stages import covariances, windows
from xdineof.stages.local import LocalModel
from xdineof_tasks import outliers


@dataclass(frozen=True, eq=False)
class _Evidence(HaloField):
    """It has several layers of evidence before the axes of a cube."""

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
        return _Evidence(Halo.on(record.series.grid, 1), anomaly, residual * root, sea)

    def _mark(self, job: Job, record: Record, evidence: _Evidence) -> tuple[Record, int]:
        layout = record.layout
        rejected = job.array(layout.shape, layout.chunks, bool)
        mark = partial(evidence.mark, self.weights, job.settings.screen_side, rejected)
        return replace(record, rejected=Stored(rejected)), sum(
            job.map(with_reads(mark, layout, evidence), layout.blocks(), staged=True)
        )

    def apply(self, job: Job, record: Record) -> tuple[Record, int]:
        """The record with its outliers marked, and their number."""
        anomaly = record.anomaly - self.means.fields(job, record, self.step)[SMOOTH]
        return self._mark(job, record, self._evidence(job, record, anomaly))


def fit(job: Job, record: Record) -> tuple[Screen, Record, int]:
    means, step = Means.fit(job, record), record.step
    anomaly = record.anomaly - means.fields(job, record, step)[SMOOTH]
    screen = Screen(means, step, covariances.calibrate(job, record, anomaly), np.zeros(2))
    evidence = screen._evidence(job, record, anomaly)
    samples = job.map(
        with_reads(evidence.sample, record.layout, evidence),
        windows.choose(record, windows.NOISE_WINDOW, windows.NOISE_CELLS),
    )
    screen = replace(screen, weights=outliers.score_weights(np.hstack(samples)))
    return screen, *screen._mark(job, record, evidence)
