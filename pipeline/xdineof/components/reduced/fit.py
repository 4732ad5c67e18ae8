"""Fitting a reduced-space model to gappy observations.

Everything is first done on a sample of the pixels without the validation points, which calibrates
the model, and then once more on every pixel with them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from xdineof.components.reduced import sources
from xdineof.components.reduced.model import ReducedAnalysis, ReducedModel, statistics_bytes
from xdineof.components.reduced.sources import Source
from xdineof.cubes.cost import Cost
from xdineof.cubes.fields import Field, Reindexed, Stored
from xdineof.cubes.matrix import Matrix, Panel
from xdineof.cubes.outcome import FittedEofs
from xdineof.execution.job import Job
from xdineof.reading import Series
from xdineof.settings import Settings
from xdineof.stages import held, images, loadings, windows
from xdineof.stages.compare import at_points
from xdineof.stages.held import Decomposition
from xdineof.stages.sample import sample_size, values_at
from xdineof_tasks.reduced import inflation, priors
from xdineof_tasks.reduced.estimators import Estimator, Statistics
from xdineof_tasks.reduced.inflation import Predictions
from xdineof_tasks.reduced.markov import Markov
from xdineof_tasks.reduced.regression import Regression

INFLATION_IMAGES = 64
"""The inflation is calibrated on at most so many images."""


def cost_of_fit(series: Series, settings: Settings, modes: int) -> Cost:
    """Declare what a fit needs that may come to keep so many patterns."""
    count, rows, columns = series.shape
    searched = min(settings.modes or settings.max_modes, count)
    return Cost(
        maps=1.5 * modes + 2,
        modes=modes,
        sample_pixels=sample_size(rows * columns, count, settings),
        client_bytes=statistics_bytes(count, modes) + held.client_bytes(count, searched),
        observation_reads=12,
        fit_stages=(("pack", 1), ("fit EOFs", 16), ("calibrate", 3)),
        apply_stages=(("per-image OI", 2),),
    )


class InflationTrial(NamedTuple):
    """Some validation points, and the OI there with each of `inflation.CANDIDATES`."""

    columns: np.ndarray
    """The column of the matrix that each point lies in."""
    design: np.ndarray
    """The kept patterns at the points, as (mode, point)."""
    values: np.ndarray
    predictions: Predictions
    """Their variances include that of the observation about the modes."""

    @property
    def misses(self) -> np.ndarray:
        return self.predictions.values - self.values


@dataclass(frozen=True, eq=False)
class ReducedFit:
    """A subclass may choose beta and the inflation in its own way, and deliver other amplitudes."""

    job: Job
    matrix: Matrix
    source: Source
    estimator: Estimator

    def beta(self, model: ReducedModel, panels: list[Panel]) -> float:
        """Choose the share of the variance that is spread evenly over all modes."""
        return 0.0

    def with_inflations(self, model: ReducedModel) -> ReducedModel:
        """Set both inflations to the one with which the OI misses least."""
        if not (trial := self.inflation_trial(model, np.arange(len(self.matrix.days)))):
            return model
        best = inflation.best_analysis(trial.misses)
        return replace(model, inflation=best, error_inflation=best)

    def analysis(self, model: ReducedModel, statistics: Statistics, trial: bool) -> ReducedAnalysis:
        """Estimate all amplitudes. The statistics of a `trial` lack the validation points."""
        return ReducedAnalysis.solved(model, self.matrix, self.estimator, statistics)

    def with_fit(self, **changes: Any) -> Self:
        return replace(self, source=replace(self.source, fit=replace(self.source.fit, **changes)))

    def regression(self, decomposition: Decomposition, member: int) -> Regression:
        return decomposition.regression(member, self.source.fit.columns, len(self.matrix.days))

    @cached_property
    def on_sample(self) -> ReducedAnalysis:
        """The calibrated analysis of the sample, without the validation points."""
        trial = self.source.fit.trial
        panels = [panel.training() for panel in self.source.sample.panels]
        known: list[Field] = [Stored(maps) for maps in trial.loadings]
        model = self._regressed(trial, panels, known if self.source.known_in_trial else None)
        model = self.with_inflations(self._redistributed(model, trial, self.beta(model, panels)))
        return self._analysed(model, panels, trial=True)

    @cached_property
    def final(self) -> ReducedAnalysis:
        """The analysis of all observations."""
        with self.job.stage("calibrate"):
            calibrated = self.on_sample.model
        with self.job.stage("per-image OI"):
            return self._on_all_pixels(calibrated, trial=False)

    def trial_on_all_pixels(self) -> ReducedAnalysis:
        """Analyse all observations but those at the validation points."""
        return self._on_all_pixels(self.on_sample.model, trial=True)

    def _on_all_pixels(self, calibrated: ReducedModel, trial: bool) -> ReducedAnalysis:
        """Take the calibrated model to every pixel. A `trial` leaves out the validation points."""
        source = self.source
        decomposition = source.fit.trial if trial else source.fit.final
        panels = [panel.training() if trial else panel for panel in self.matrix.panels()]
        model = self._regressed(
            decomposition, panels, source.known_in_trial if trial else source.known
        )
        model = replace(
            self._redistributed(model, decomposition, calibrated.beta),
            inflation=calibrated.inflation,
            error_inflation=calibrated.error_inflation,
        )
        return self._analysed(model, panels, trial)

    def reported(self, more_choices: dict[str, Any]) -> FittedEofs:
        fit, final = self.source.fit, self.final
        choices = {
            "modes": fit.modes,
            "fit_pixels": self.source.sample.size,
            "passes_over_all_pixels": fit.passes,
            "inflation_for_analysis": final.model.inflation,
            "filter_alpha": fit.alpha,
        }
        patterns = [final.model.bases[index].patterns for index, _ in self.matrix.primaries()]
        amplitudes = final.estimate.amplitudes
        return FittedEofs(self.matrix, patterns, amplitudes, fit.curve, choices | more_choices)

    def inflation_trial(self, model: ReducedModel, columns: np.ndarray) -> InflationTrial | None:
        """Try each inflation on some of these columns of the sample, if any have points."""
        job, sample, primaries = self.job, self.source.sample, self.matrix.primaries()
        counts = np.sum([sample.point_counts[index] for index, _ in primaries], axis=0)
        counts = counts * np.isin(np.arange(len(counts)), columns)
        if not len(chosen := windows.spread_over(counts, INFLATION_IMAGES)):
            return None
        panels = [_some_columns(panel, chosen) for panel in sample.panels]
        width = model.modes + len(model.truncated)
        parts = model.observed([panel.training() for panel in panels])
        statistics = images.statistics(job, parts, width, np.ones(len(chosen)))
        variances = np.append(model.prior.variance, model.truncated)
        prior = Markov(np.zeros(width), variances, np.ones(width))
        clustering, trials = self.matrix.clustering()[chosen], []
        for index, _ in primaries:
            expected = 3 * sample.point_counts[index][chosen].sum()
            points = at_points(job, panels[index], [parts[index].variance], expected)
            if len(points.values):
                design = values_at(job, model.bases[index].patterns, width, points.pixels)
                oi = inflation.try_candidates(statistics, clustering, prior, points.images, design)
                oi = Predictions(oi.values, oi.variances + points.fields[0])
                kept = design[: model.modes]
                trials.append(InflationTrial(chosen[points.images], kept, points.values, oi))
        return _joined(trials) if trials else None

    def _regressed(
        self, decomposition: Decomposition, panels: list[Panel], known: list[Field] | None
    ) -> ReducedModel:
        """Regress the panels on the amplitudes, but keep any `known` patterns as they are."""
        modes = self.source.fit.modes
        bases = [
            loadings.regress(
                self.job, panel, self.regression(decomposition, i), known[i] if known else None
            )
            for i, panel in enumerate(panels)
        ]
        width = min(len(decomposition.gains), sources.with_truncated(modes))
        return ReducedModel.uncalibrated(bases, self.source.noise, modes, width - modes)

    def _redistributed(
        self, model: ReducedModel, decomposition: Decomposition, beta: float
    ) -> ReducedModel:
        eigenvalues = np.dot(self.source.sample.populations, decomposition.powers)
        variances = priors.redistributed(eigenvalues, beta)
        kept, rest = np.split(variances[: model.modes + len(model.truncated)], [model.modes])
        return replace(model, beta=beta, prior=replace(model.prior, variance=kept), truncated=rest)

    def _analysed(self, model: ReducedModel, panels: list[Panel], trial: bool) -> ReducedAnalysis:
        statistics = model.statistics(self.job, panels, self.matrix.clustering())
        model = model.with_dynamics(statistics, self.matrix.days, self.source.fit.columns)
        return self.analysis(model, statistics, trial)


def _joined(trials: Sequence[InflationTrial]) -> InflationTrial:
    columns, design, values, predictions = zip(*trials, strict=True)
    joined = Predictions(*map(np.hstack, zip(*predictions, strict=True)))
    return InflationTrial(np.hstack(columns), np.hstack(design), np.hstack(values), joined)


def _some_columns(panel: Panel, columns: np.ndarray) -> Panel:
    values, precision, points = (Reindexed(field, columns) for field in panel.fields)
    shape = len(columns), *panel.shape[1:]
    return replace(panel, values=values, precision=precision, points=points, shape=shape)
