"""The EOFs of complete fills, with a Kalman smoother for their amplitudes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xdineof.components.reduced.model import ReducedAnalysis, ReducedModel
from xdineof.cubes.fields import Field
from xdineof.cubes.matrix import Matrix
from xdineof.cubes.outcome import FittedEofs
from xdineof.execution.job import Job
from xdineof.settings import Settings
from xdineof.stages import decomposition, dineof, images, loadings, windows
from xdineof.stages.decomposition import Rows
from xdineof.stages.loadings import Basis
from xdineof_tasks import normal
from xdineof_tasks.eof.complete import Modes
from xdineof_tasks.reduced import estimators, inflation
from xdineof_tasks.reduced.estimators import SMOOTHER, Statistics
from xdineof_tasks.reduced.regression import Regression, weights_without_gaps

RUNS, RUN_IMAGES = 12, 12
"""The smoother is judged on runs of consecutive images, since each leans on its neighbours."""
MOST_DOUBLINGS = 3
"""The smoother's inflation is sought up to so many doublings above that of the OI."""


class FillEofs(NamedTuple):
    analysis: ReducedAnalysis
    """The smoother's analysis of the observations without the validation points."""
    reported: FittedEofs


def mode_count(settings: Settings, count: int, pixels: int) -> int:
    """With nearly as many modes as the `count` of images, the EOFs would only repeat the fill."""
    return settings.modes or max(min(settings.max_modes, count // 2, pixels // 2), 1)


def smoothed(job: Job, model: ReducedModel, matrix: Matrix) -> ReducedAnalysis:
    """Analyse any images with a fitted model."""
    with job.stage("per-image OI"):
        statistics = model.statistics(job, matrix.panels(), matrix.clustering())
        return ReducedAnalysis.solved(model, matrix, SMOOTHER, statistics)


def judged_columns(job: Job, matrix: Matrix) -> np.ndarray:
    """Choose the columns on whose validation points the smoother is judged."""
    every = np.arange(len(matrix.days))
    if len(every) <= RUNS * RUN_IMAGES:
        return every
    counts = [images.point_counts(job, member.panel()) for _, member in matrix.primaries()]
    starts = windows.spread_over(np.sum(counts, axis=0), RUNS) - RUN_IMAGES // 2
    return np.intersect1d(every, np.add.outer(starts, np.arange(RUN_IMAGES)))


def _fitted_columns(job: Job, matrix: Matrix) -> np.ndarray:
    # A first fill leans on neighbours, so even a record of sparse images has EOFs to offer.
    usual = min(np.median(m.record.coverage[m.record.coverage > 0]) for m in matrix.members)
    columns = dineof.fitted_columns(matrix, job.settings, min(job.settings.min_coverage, usual / 2))
    dineof.filters(matrix.days[columns], job.settings)  # This refuses a filter that is unstable.
    return columns


def _bases(
    job: Job,
    matrix: Matrix,
    fills: list[Rows],
    columns: np.ndarray,
    modes: Modes,
    noise: list[float],
    pixels: list[int],
) -> list[Basis]:
    """Find each fill's loadings, damped where they are small beside the noise."""
    amplitudes = np.zeros((len(matrix.days), modes.vectors.shape[1]))
    amplitudes[columns] = modes.vectors * np.sqrt(len(columns))
    bases = []
    for index, member in enumerate(matrix.members):
        ridge = noise[index] / (modes.energies[index] / (len(columns) * pixels[index]) + 1e-12)
        weights = weights_without_gaps(amplitudes * (member.images >= 0)[:, None], ridge)
        regression = Regression(amplitudes.astype(np.float32), ridge, noise[index])
        training = member.panel().training()
        bases.append(loadings.of_fill(job, training, regression, fills[index].panel, weights))
    return bases


@dataclass(frozen=True, eq=False)
class _JudgedPoints:
    """The validation points of some columns, summed up so that any amplitudes can be scored."""

    columns: np.ndarray
    moments: np.ndarray
    count: float

    @classmethod
    def of(
        cls, job: Job, matrix: Matrix, bases: list[Basis], columns: np.ndarray
    ) -> "_JudgedPoints":
        sums = [
            images.point_moments(job, member.panel(), bases[index].patterns, columns)
            for index, member in matrix.primaries()
        ]
        moments = np.sum([each.moments for each in sums], axis=0)
        return cls(columns, moments, sum(each.counts.sum() for each in sums))

    def rmse(self, amplitudes: np.ndarray) -> np.ndarray:
        """Return the RMSE of each choice among (judged column, choice, mode) amplitudes."""
        return np.sqrt(inflation.squared_misses(amplitudes, self.moments) / (self.count or np.nan))


def _best_inflation(
    model: ReducedModel, statistics: Statistics, matrix: Matrix, points: _JudgedPoints
) -> float:
    """Find the inflation that misses least: first for OI, where a trial costs next to nothing.

    No mode counts as error, so an inflation only scales each image's statistics.
    """
    days, clustering = matrix.days[points.columns], matrix.clustering()[points.columns]
    judged = statistics.of_images(points.columns)
    factors = inflation.per_image(inflation.CANDIDATES, clustering[:, None])
    information = normal.unpack(judged.information).astype(float)
    tried = inflation.amplitudes_for(information, judged.scores, factors)
    start = float(inflation.CANDIDATES[np.argmin(points.rmse(tried))])

    # The smoother has the neighbouring images too, and so does better to trust each one less.
    best, least = start, np.inf
    for factor in start * 2.0 ** np.arange(MOST_DOUBLINGS + 1):
        inflated = judged.inflated(inflation.per_image(factor, clustering))
        prior = model.with_dynamics(inflated, days, np.arange(len(days))).prior
        (rmse,) = points.rmse(estimators.smoother(*inflated, prior, days).amplitudes[:, None])
        if not rmse < least:
            break
        best, least = float(factor), rmse
    return best


def fit(
    job: Job, matrix: Matrix, fills: Sequence[Field], noise: Sequence[float], judged: np.ndarray
) -> FillEofs:
    """Fit a smoother to the EOFs of one complete field for each variable of the matrix.

    `noise` has each variable's noise variance, and `judged` are the `judged_columns`.
    """
    columns = _fitted_columns(job, matrix)
    pixels = [int(np.count_nonzero(m.record.census.per_pixel)) for m in matrix.members]
    dineof.most_modes(job.settings, len(columns), sum(pixels))  # This refuses too many modes.
    count = mode_count(job.settings, len(columns), sum(pixels))
    rows = [
        Rows(panel, member.usable_pixels(0))
        for panel, member in zip(matrix.panels_of(fills), matrix.members, strict=True)
    ]
    modes = decomposition.leading_modes(job, rows, columns, count, pixels)
    noises = matrix.per_member([max(variance, 1e-6) for variance in noise])
    bases = _bases(job, matrix, rows, columns, modes, noises, pixels)

    model, clustering = ReducedModel.uncalibrated(bases, noises, count), matrix.clustering()
    statistics = model.statistics(job, [panel.training() for panel in matrix.panels()], clustering)
    points = _JudgedPoints.of(job, matrix, bases, judged)
    factor = _best_inflation(model, statistics, matrix, points) if points.count else 1.0
    statistics = statistics.inflated(inflation.per_image(factor, clustering))
    model = replace(model, inflation=factor, error_inflation=factor)
    model = model.with_dynamics(statistics, matrix.days, columns)
    analysis = ReducedAnalysis.solved(model, matrix, SMOOTHER, statistics)

    amplitudes = analysis.estimate.amplitudes
    curve = points.rmse(amplitudes[judged, None] * np.tri(count)).tolist()
    choices = {"modes": count, "fit_pixels": sum(pixels), "inflation_for_analysis": factor}
    patterns = [bases[index].patterns for index, _ in matrix.primaries()]
    return FillEofs(analysis, FittedEofs(matrix, patterns, amplitudes, curve, choices))
