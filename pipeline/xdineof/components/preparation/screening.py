"""Rejecting outliers such as undetected cloud. The method then fills them like any gap."""

import logging
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xdineof.components.component import Component
from xdineof.components.filling import Filling
from xdineof.components.fitting import Fitting
from xdineof.components.means import Means
from xdineof.cubes.cost import Cost
from xdineof.cubes.fields import Apply, Field, Stored
from xdineof.cubes.reads import with_reads
from xdineof.cubes.record import Record
from xdineof.cubes.regions import Region
from xdineof.execution.job import Array, Job
from xdineof.reading import Series
from xdineof.settings import Settings
from xdineof.stages import covariances, windows
from xdineof.stages.local import LocalModel
from xdineof.stages.outliers import Outliers
from xdineof_tasks import outliers

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Screen:
    """The first analysis that observations are compared with: smooth means plus a local OI."""

    means: Means
    step: float
    local: LocalModel
    weights: np.ndarray
    """The result of `outliers.score_weights`."""


def _less_means(job: Job, record: Record, means: Means, step: float) -> Field:
    return record.anomaly - means.fields(job, record, record.anomaly, step).smooth


def _outliers(job: Job, record: Record, values: Field, local: LocalModel) -> Outliers:
    residuals = (values - local.analyse(job, record, values)) * Apply(np.sqrt, record.precision)
    return Outliers.of(record, values, outliers.SCREENING[job.settings.screen_side], residuals)


def _mark(field: Outliers, target: Array, region: Region) -> int:
    target[region] = rejected = field.read(region)
    return int(np.count_nonzero(rejected))


def _rejecting(job: Job, record: Record, field: Outliers) -> Record:
    layout = record.layout
    marks = job.array(layout.shape, layout.chunks, bool)
    mark = with_reads(partial(_mark, field, marks), layout, field)
    count = sum(job.map(mark, layout.blocks(), staged=True))
    log.info("%s: %d outliers rejected", record.name, count)
    # A rejected observation is no validation point.
    points = Apply(np.greater, record.points, Stored(marks))
    return replace(record.rejecting(Stored(marks)), points=points)


class Screening(Component[Screen]):
    """It takes part if `screen` is set."""

    name = "screening"
    stores = Screen

    def cost(self, series: Series, settings: Settings) -> Cost:
        if not settings.screen:
            return Cost()
        stages = (("screen", 30),)
        return Cost(mosaics=1, flag_cubes=1, maps=2, passes_over_tiles=1, fit_stages=stages)

    def fit(self, variable: Fitting) -> Screen | None:
        job, record = variable.job, variable.record
        if not job.settings.screen:
            return None
        with job.stage("screen"):
            means = Means.fit(job, record, record.anomaly)
            values = _less_means(job, record, means, record.step)
            local = covariances.calibrate(job, record, values)
            field = _outliers(job, record, values, local)
            chosen = windows.choose(record, windows.NOISE_WINDOW, windows.NOISE_CELLS)
            samples = job.map(with_reads(field.sample, record.layout, field), chosen)
            weights = outliers.score_weights(np.hstack(samples))
            variable.go_on_with(_rejecting(job, record, replace(field, weights=weights)))
        return Screen(means, record.step, local, weights)

    def apply(self, screen: Screen, variable: Filling) -> None:
        job, record = variable.job, variable.record
        with job.stage("screen"):
            values = _less_means(job, record, screen.means, screen.step)
            field = replace(_outliers(job, record, values, screen.local), weights=screen.weights)
            variable.record = _rejecting(job, record, field)
