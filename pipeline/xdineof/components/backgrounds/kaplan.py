"""The reduced-space analyses of Kaplan et al. (1997): given EOFs, with estimated amplitudes."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from xdineof.components.backgrounds.reduced import DINEOF_SETTINGS, ReducedBackground
from xdineof.components.fitting import Fitting, RunFit
from xdineof.components.reduced import sources
from xdineof.components.reduced.fit import ReducedFit, cost_of_fit
from xdineof.components.reduced.model import ReducedAnalysis, ReducedModel
from xdineof.cubes.cost import Cost
from xdineof.cubes.fields import Constant
from xdineof.cubes.matrix import Matrix, Panel
from xdineof.reading import Series
from xdineof.settings import Settings
from xdineof.stages import images
from xdineof.stages.compare import at_points
from xdineof.stages.sample import values_at
from xdineof_tasks.reduced import priors, truncation
from xdineof_tasks.reduced.estimators import OI, Estimator, Statistics

log = logging.getLogger(__name__)


class KaplanFit(ReducedFit):
    def beta(self, model: ReducedModel, panels: list[Panel]) -> float:
        if self.job.settings.beta is not None:
            return self.job.settings.beta
        fit, sizes = self.source.fit, list(map(len, self.source.sample.pixels))
        explained = float(np.average(fit.trial.powers, 0, sizes)[0])
        rest = Constant(max(1 - explained, 1e-3))
        parts = [replace(part, variance=rest) for part in model.observed(panels)]
        first_mode = images.statistics(self.job, parts, 1, np.ones(len(self.matrix.days)))
        return priors.tuned_beta(*(each[fit.columns, 0] for each in first_mode))

    def curve(self) -> np.ndarray:
        """Return the sample's validation RMSE with 1, 2, ... modes, or NaN if it has no points."""
        sample, analysis, misses = self.source.sample, self.on_sample, []
        for index, _ in self.matrix.primaries():
            points = at_points(self.job, sample.panels[index], [], sample.point_counts[index].sum())
            patterns, amplitudes = (
                analysis.model.bases[index].patterns,
                analysis.estimate.amplitudes,
            )
            design = values_at(self.job, patterns, analysis.model.modes, points.pixels)
            misses.append(
                truncation.misses_by_modes(amplitudes[points.images], design, points.values)
            )
        squares = np.hstack(misses) ** 2
        return np.sqrt(squares.sum(axis=1) / (squares.shape[1] or np.nan))

    def widened(self) -> "KaplanFit":
        """A prior keeps OI from overfitting, so it can often use more modes than DINEOF could."""
        most = min(len(self.source.fit.trial.gains), self.job.settings.max_modes)
        curve = replace(self, estimator=OI).with_fit(modes=most).curve()
        if not np.isfinite(curve[0]):
            return self
        return self.with_fit(modes=int(np.argmin(curve)) + 1, curve=curve.tolist())


@dataclass(frozen=True)
class Kaplan(ReducedBackground):
    estimator: Estimator

    name = "kaplan"
    heeds = (*DINEOF_SETTINGS, "beta", "eofs")

    def cost(self, series: Series, settings: Settings) -> Cost:
        count = len(series.time)
        kept = settings.modes or min(settings.max_modes, count - 1)
        return cost_of_fit(series, settings, min(sources.with_truncated(kept), count))

    def check(self, inputs: Sequence[Series], settings: Settings) -> None:
        super().check(inputs, settings)
        if not self.estimator.uses_earlier_images and (settings.step or settings.forecast):
            log.warning(
                "The method %s does not link images in time, so it fills added dates with the mean "
                "field; auto or smoother would do better",
                settings.method,
            )

    def fit(self, variables: Sequence[Fitting]) -> ReducedModel:
        run = variables[0].run
        reduced = self._find_eofs(run)
        run.reduced, run.eofs = reduced, reduced.reported({"beta": reduced.final.model.beta})
        return reduced.final.model

    def _find_eofs(self, run: RunFit) -> KaplanFit:
        job, matrix, origin = run.job, run.matrix(), run.job.settings.eofs
        if origin == "pairwise":
            return KaplanFit(job, matrix, sources.by_pairs(job, matrix), self.estimator)
        if origin != "dineof":
            source = sources.from_store(job, matrix, run.stored_eofs)
            return KaplanFit(job, matrix, source, self.estimator)
        source = sources.by_dineof(job, matrix, further_modes=True)
        reduced = KaplanFit(job, matrix, source, self.estimator)
        if job.settings.modes:
            return reduced
        with job.stage("calibrate"):
            return reduced.widened()

    def analyse(
        self, model: ReducedModel, matrix: Matrix, statistics: Statistics, fitted: np.ndarray
    ) -> ReducedAnalysis:
        return ReducedAnalysis.solved(model, matrix, self.estimator, statistics)
