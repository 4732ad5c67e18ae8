"""DINEOF: the gaps are filled with the leading EOFs, again and again (Beckers and Rixen 2003)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xdineof.components.backgrounds.reduced import DINEOF_SETTINGS, ReducedBackground
from xdineof.components.fitting import Fitting
from xdineof.components.reduced import sources
from xdineof.components.reduced.fit import ReducedFit, cost_of_fit
from xdineof.components.reduced.model import ReducedAnalysis, ReducedModel
from xdineof.cubes.cost import Cost
from xdineof.cubes.matrix import Matrix
from xdineof.reading import Series
from xdineof.settings import Settings
from xdineof.stages import covariances, dineof
from xdineof.stages.sample import values_at
from xdineof_tasks import normal
from xdineof_tasks.reduced import consistency, estimators, inflation
from xdineof_tasks.reduced.estimators import SMOOTHER, Estimate, Statistics


def _analysis(
    model: ReducedModel,
    matrix: Matrix,
    statistics: Statistics,
    fitted: np.ndarray,
    fitted_amplitudes: np.ndarray,
) -> ReducedAnalysis:
    """Keep the amplitudes of the `fitted` columns. The other images lean on their neighbours.

    DINEOF has no errors of its own, so a fitted column gets those of an OI (Beckers et al. 2006).
    """
    prior, days, clustering = model.prior, matrix.days, matrix.clustering()
    for_errors = statistics.inflated(
        inflation.per_image(model.error_inflation, clustering)
        / inflation.per_image(model.inflation, clustering)
    )
    if len(fitted) < len(days):
        amplitudes = estimators.smoother(*statistics, prior, days).amplitudes
        covariances = estimators.smoother(*for_errors, prior, days).covariances
    else:
        covariances, amplitudes = map(np.empty_like, statistics)
    amplitudes[fitted] = fitted_amplitudes
    for part in normal.strips(len(fitted), covariances.shape[1]):
        some = fitted[part]
        covariances[some] = estimators.oi(
            *for_errors.of_images(some), prior, days[some]
        ).covariances
    return ReducedAnalysis(model, matrix, SMOOTHER, statistics, Estimate(amplitudes, covariances))


class DineofFit(ReducedFit):
    @property
    def delivers_oi(self) -> bool:
        """Whether OI amplitudes replace DINEOF's, whose iteration on a sample has been cut short.

        They are the more accurate, but would undo a temporal filter.
        """
        return not self.source.sample.complete and not self.source.fit.alpha

    def _fitted(self, trial: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return DINEOF's columns and amplitudes, less any that validation left too empty."""
        fit = self.source.fit
        if not trial:
            return fit.columns, fit.final.amplitudes[:, : fit.modes]
        min_coverage = self.job.settings.min_coverage
        judged = dineof.judged_columns(self.matrix, self.source.sample, min_coverage)
        kept = np.any(judged, axis=0)[fit.columns]
        return fit.columns[kept], fit.trial.amplitudes[kept, : fit.modes]

    def with_inflations(self, model: ReducedModel) -> ReducedModel:
        """Calibrate r in both ways of Beckers et al. (2006), section 6.3."""
        columns, amplitudes = self._fitted(trial=True)
        if not (trial := self.inflation_trial(model, columns)):
            return model
        at_points = amplitudes[np.searchsorted(columns, trial.columns)]
        misses = np.einsum("pk,kp->p", at_points, trial.design) - trial.values
        return replace(
            model,
            inflation=inflation.best_analysis(trial.misses, cautious=self.delivers_oi),
            error_inflation=inflation.matching_errors(misses**2, trial.predictions.variances),
        )

    def analysis(self, model: ReducedModel, statistics: Statistics, trial: bool) -> ReducedAnalysis:
        columns, amplitudes = self._fitted(trial)
        if self.delivers_oi:
            amplitudes = estimators.oi_amplitudes(statistics, model.prior, columns)
        return _analysis(model, self.matrix, statistics, columns, amplitudes)

    def choices(self) -> dict[str, Any]:
        fit, final, scale = self.source.fit, self.final, self.matrix.members[0].record.scaling.scale
        pixels = self.source.sample.pixels[0]
        pixels = pixels[:: -(-len(pixels) // consistency.MOST_PIXELS)]
        design = values_at(self.job, final.model.bases[0].patterns, fit.modes, pixels)
        some = fit.columns[:: -(-len(fit.columns) // consistency.MOST_IMAGES)]
        return {
            "amplitudes": "oi" if self.delivers_oi else "dineof",
            "fit_operations": fit.operations,
            "inflation_for_errors": final.model.error_inflation,
            "unexplained_variance": fit.final.residual[0] * scale**2,
            "consistency": consistency.check(
                final.estimate.amplitudes[some],
                *final.statistics.of_images(some),
                final.estimate.covariances[some],
                final.model.prior,
                design * scale,
            ),
        }


def _fewer_modes(reduced: DineofFit, variables: Sequence[Fitting]) -> DineofFit:
    """Keep the number of leading modes that misses least together with a local OI of the rest."""
    job, fit = reduced.job, reduced.source.fit
    counts = sorted({*(2**power for power in range(6) if 2**power < fit.modes), fit.modes})
    if len(counts) == 1:
        return reduced
    squares = np.zeros(len(counts))
    for variable, eofs in zip(variables, reduced.trial_on_all_pixels().variables(), strict=True):
        training, trials = variable.training, []
        for background in map(eofs.field, counts):
            local = covariances.calibrate(job, training, training.anomaly - background)
            trials.append(local.trial(training, training.anomaly, [background]))
        squares += np.sum(variable.candidates.tiles.run(*trials).misses ** 2, axis=1)
    modes = counts[int(np.argmin(squares))]
    return reduced.with_fit(
        modes=modes, trial=fit.trial.leading(modes), final=fit.final.leading(modes)
    )


@dataclass(frozen=True)
class Dineof(ReducedBackground):
    leaves_small_scales: bool = False
    """DINEOF spends its later modes on small scales. This leaves those to a local OI that follows,
    if the two are to be combined optimally."""

    name = "dineof"
    heeds = DINEOF_SETTINGS

    def cost(self, series: Series, settings: Settings) -> Cost:
        count = len(series.time)
        modes = min(settings.modes or min(settings.max_modes, count - 1), count)
        cost = cost_of_fit(series, settings, modes)
        return cost + Cost(fit_stages=(("validate", 30),)) if self.leaves_small_scales else cost

    def fit(self, variables: Sequence[Fitting]) -> ReducedModel:
        run = variables[0].run
        job, settings, matrix = run.job, run.job.settings, run.matrix()
        reduced = DineofFit(job, matrix, sources.by_dineof(job, matrix), SMOOTHER)
        if self.leaves_small_scales and settings.combination == "optimal" and not settings.modes:
            with job.stage("validate"):
                reduced = _fewer_modes(reduced, variables)
        run.reduced, run.eofs = reduced, reduced.reported(reduced.choices())
        return reduced.final.model

    def analyse(
        self, model: ReducedModel, matrix: Matrix, statistics: Statistics, fitted: np.ndarray
    ) -> ReducedAnalysis:
        amplitudes = estimators.oi_amplitudes(statistics, model.prior, fitted)
        return _analysis(model, matrix, statistics, fitted, amplitudes)
