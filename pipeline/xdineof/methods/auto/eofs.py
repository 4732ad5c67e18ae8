"""EOFs of a complete first fill, with a Kalman smoother for their amplitudes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from xdineof.cubes.fields import Field
from xdineof.cubes.matrix import Matrix
from xdineof.cubes.outcome import Diagnostics, Score
from xdineof.execution.job import Job
from xdineof.methods.reduced_model import ReducedModel, Statistics
from xdineof.stages import decomposition, dineof, images, patterns, windows
from xdineof.stages.decomposition import Rows
from xdineof.stages.patterns import Basis
from xdineof_tasks.eof.complete import Modes
from xdineof_tasks.reduced import estimators, inflation, normal
from xdineof_tasks.reduced.estimators import Estimate
from xdineof_tasks.reduced.regression import Regression

RUNS, RUN_IMAGES = 12, 12
"""The smoother is judged on runs of consecutive images, since each leans on its neighbours."""
MOST_DOUBLINGS = 3


def _mode_count(job: Job, images: int, pixels: int) -> int:
    """With nearly as many modes as images, the EOFs would only repeat the first fill."""
    settings = job.settings
    dineof.most_modes(settings, images, pixels)
    return settings.modes or max(min(settings.max_modes, images // 2, pixels // 2), 1)


def _columns(job: Job, matrix: Matrix) -> np.ndarray:
    # A first fill leans on neighbours, so even a record of sparse images has EOFs to offer.
    usual = min(np.median(m.record.coverage[m.record.coverage > 0]) for m in matrix.members)
    columns = dineof.fitted_columns(matrix, job.settings, min(job.settings.min_coverage, usual / 2))
    dineof.filters(matrix.days[columns], job.settings)
    return columns


def _bases(
    job: Job,
    matrix: Matrix,
    parts: list[Rows],
    columns: np.ndarray,
    found: Modes,
    noise: list[float],
    pixels: list[int],
) -> list[Basis]:
    """Each fill's loadings, damped where they are small beside the noise, and what they leave."""
    amplitudes = np.zeros((len(matrix.days), found.vectors.shape[1]))
    amplitudes[columns] = found.vectors * np.sqrt(len(columns))
    bases = []
    for index, member in enumerate(matrix.members):
        ridge = noise[index] / (found.energies[index] / (len(columns) * pixels[index]) + 1e-12)
        # A fill has no gaps, so all of its pixels share one set of normal equations.
        own = amplitudes * (member.images >= 0)[:, None]
        weights = np.linalg.solve(own.T @ own + np.diag(ridge), own.T).T.astype(np.float32)
        training = member.panel().training()
        regression = Regression(amplitudes.astype(np.float32), ridge, noise[index])
        bases.append(patterns.of_fill(job, training, regression, parts[index].panel, weights))
    return bases


def judged_images(job: Job, matrix: Matrix) -> np.ndarray:
    """The columns on whose validation points the smoother is judged."""
    every = np.arange(len(matrix.days))
    if len(every) <= RUNS * RUN_IMAGES:
        return every
    counts = [images.point_counts(job, member.panel()) for _, member in matrix.primaries()]
    starts = windows.spread_over(np.sum(counts, axis=0), RUNS) - RUN_IMAGES // 2
    return np.intersect1d(every, np.add.outer(starts, np.arange(RUN_IMAGES)))


@dataclass(frozen=True, eq=False)
class _Validation:
    """The validation points of some images, as `images.point_moments` sums them up."""

    chosen: np.ndarray
    moments: np.ndarray
    points: float

    @classmethod
    def of(cls, job: Job, matrix: Matrix, bases: list[Basis], chosen: np.ndarray) -> "_Validation":
        panels = {index: member.panel() for index, member in matrix.primaries()}
        found = [
            images.point_moments(job, own, bases[i].patterns, chosen) for i, own in panels.items()
        ]
        return cls(
            chosen, np.sum([each[0] for each in found], 0), sum(each[1].sum() for each in found)
        )

    def rmse(self, amplitudes: np.ndarray) -> np.ndarray:
        """For each choice of (chosen image, choice, mode) amplitudes."""
        return np.sqrt(inflation.squared_misses(amplitudes, self.moments) / (self.points or np.nan))


def _inflated(statistics: Statistics, factor: float, clustering: np.ndarray) -> Statistics:
    # No mode counts as error, so the inflation only scales each image's statistics.
    factors = inflation.per_image(factor, clustering)[:, None].astype(np.float32)
    return statistics[0] / factors, statistics[1] / factors


def _inflation(
    model: ReducedModel, statistics: Statistics, matrix: Matrix, validation: _Validation
) -> float:
    """The r with the smallest misses: first for OI, where every r costs next to nothing."""
    chosen = validation.chosen
    days, clustering = matrix.days[chosen], matrix.clustering()[chosen]
    own = statistics[0][chosen], statistics[1][chosen]
    factors = inflation.per_image(inflation.CANDIDATES, clustering[:, None])
    tried = inflation.amplitudes_for(normal.unpack(own[0]).astype(float), own[1], factors)
    start = float(inflation.CANDIDATES[np.argmin(validation.rmse(tried))])

    # The smoother has the neighbouring images too, and so does better to trust each one less.
    best, least = start, np.inf
    for factor in start * 2.0 ** np.arange(MOST_DOUBLINGS + 1):
        inflated = _inflated(own, factor, clustering)
        prior = model.with_dynamics(inflated, days, np.arange(len(days))).prior
        (rmse,) = validation.rmse(estimators.smoother(*inflated, prior, days)[0][:, None])
        if not rmse < least:
            break
        best, least = float(factor), rmse
    return best


def fit_eofs(
    job: Job, matrix: Matrix, fills: Sequence[Field], noise: Sequence[float], judged: np.ndarray
) -> tuple[ReducedModel, Estimate, Diagnostics]:
    """A smoother on the EOFs of complete fields, one for each variable of `matrix`.

    Its estimate leaves out the validation points. The diagnostics have a curve but no scores,
    which belong to the analysis that these EOFs go into. `judged` are the `judged_images`.
    """
    columns = _columns(job, matrix)
    pixels = [int(np.count_nonzero(m.record.census.per_pixel)) for m in matrix.members]
    modes = _mode_count(job, len(columns), sum(pixels))
    parts = [
        Rows(panel, member.usable_pixels(0))
        for panel, member in zip(matrix.panels_of(fills), matrix.members, strict=True)
    ]
    found = decomposition.leading_modes(job, parts, columns, modes, pixels)
    noises = matrix.per_member([max(own, 1e-6) for own in noise])
    bases = _bases(job, matrix, parts, columns, found, noises, pixels)

    model = ReducedModel.uncalibrated("smoother", bases, noises, modes)
    clustering = matrix.clustering()
    statistics = model.statistics(job, [panel.training() for panel in matrix.panels()], clustering)
    validation = _Validation.of(job, matrix, bases, judged)
    factor = _inflation(model, statistics, matrix, validation) if validation.points else 1.0
    statistics = _inflated(statistics, factor, clustering)
    model = replace(model, inflation=factor, error_inflation=factor)
    model = model.with_dynamics(statistics, matrix.days, columns)
    estimate = model.estimate(statistics, matrix)

    curve = validation.rmse(estimate[0][validation.chosen, None] * np.tri(modes))
    choices = {"modes": modes, "fit_pixels": sum(pixels), "inflation_for_analysis": factor}
    own = [bases[index].patterns for index, _ in matrix.primaries()]
    unscored = [Score.of(np.zeros(0), np.zeros(0))] * len(own)
    diagnostics = Diagnostics(own, estimate[0], matrix.days, curve.tolist(), unscored, choices)
    return model, estimate, diagnostics
