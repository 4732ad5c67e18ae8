"""Fitting `dineof`, `projection`, `oi`, `kalman` and `smoother`.

Everything is first done on the sample without the validation points, which calibrates it, and
then once more on every pixel with them.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from xdineof.cubes.fields import Constant, Field, Reindexed, Stored
from xdineof.cubes.matrix import Matrix, Panel
from xdineof.cubes.outcome import Analysis, Diagnostics, Score
from xdineof.execution.job import Job
from xdineof.methods import reduced_errors, sources
from xdineof.methods.reduced_model import ReducedModel, Statistics
from xdineof.methods.sources import Source
from xdineof.stages import dineof, images, patterns, windows
from xdineof.stages.compare import at_points
from xdineof.stages.held import Decomposition
from xdineof.stages.sample import values_at
from xdineof_tasks.reduced import consistency, inflation, normal
from xdineof_tasks.reduced.estimators import ESTIMATORS, Estimate
from xdineof_tasks.reduced.markov import Markov
from xdineof_tasks.reduced.regression import Regression

TRIAL_IMAGES = 64
DINEOF_METHODS = ("dineof", "dineofoi")


class Trial(NamedTuple):
    model: ReducedModel
    scores: list[Score]
    curve: list[float]
    area_means: list[dict[str, Any] | None]


class Extension(NamedTuple):
    model: ReducedModel
    statistics: Statistics
    estimate: Estimate


@dataclass(frozen=True, eq=False)
class Fitting:
    job: Job
    matrix: Matrix
    source: Source
    noise: list[float]
    method: str

    @property
    def delivers_oi(self) -> bool:
        """Whether OI amplitudes replace DINEOF's, whose iteration has been cut short.

        They are the more accurate, but would undo a temporal filter.
        """
        source = self.source
        return self.method in DINEOF_METHODS and not source.sample.complete and not source.fit.alpha

    def with_fit(self, **changes: Any) -> "Fitting":
        return replace(self, source=replace(self.source, fit=replace(self.source.fit, **changes)))

    def regression(self, found: Decomposition, index: int) -> Regression:
        return found.regression(index, self.source.fit.columns, len(self.matrix.days))

    def model(
        self, found: Decomposition, panels: list[Panel], known: list[Field] | None
    ) -> ReducedModel:
        """A model before any calibration."""
        modes = self.source.fit.modes
        bases = [
            patterns.regress(
                self.job, panel, self.regression(found, i), known[i] if known else None
            )
            for i, panel in enumerate(panels)
        ]
        width = min(len(found.gains), sources.with_truncated(modes))
        return ReducedModel.uncalibrated(self.method, bases, self.noise, modes, width - modes)

    def redistribute(self, model: ReducedModel, found: Decomposition, beta: float) -> ReducedModel:
        """Kaplan et al. (1997), eq. 19. The mean eigenvalue is the variance of a pixel, one."""
        eigenvalues = np.dot(self.source.sample.populations, found.powers)
        variances = 1 - beta + beta / np.maximum(eigenvalues, 1.0)
        kept, rest = np.split(variances[: model.modes + len(model.truncated)], [model.modes])
        return replace(model, beta=beta, prior=replace(model.prior, variance=kept), truncated=rest)

    def tuned_beta(self, model: ReducedModel, panels: list[Panel]) -> float:
        """Appendix B: the first eigenvalue should be the geometric mean of two estimates of it."""
        settings, fit = self.job.settings, self.source.fit
        if settings.method not in ESTIMATORS:
            return 0.0
        if settings.beta is not None:
            return settings.beta
        explained = float(
            np.average(fit.trial.powers, 0, list(map(len, self.source.sample.pixels)))[0]
        )
        rest = Constant(max(1 - explained, 1e-3))
        parts = [replace(part, variance=rest) for part in model.observed(panels)]
        statistics = images.statistics(self.job, parts, 1, np.ones(len(self.matrix.days)))
        information, score = (each[fit.columns, 0] for each in statistics)
        seen = information > 1
        if not seen.any():
            return 0.0
        projected, damped = (
            np.mean((score[seen] / (information[seen] + prior)) ** 2) for prior in (0, 1)
        )
        return float(np.clip(1 - np.sqrt(projected * damped), 0, 0.5))

    def fitted_amplitudes(self, found: Decomposition, trial: bool) -> tuple[np.ndarray, np.ndarray]:
        """DINEOF's columns and amplitudes, less any that validation points left too empty."""
        columns = self.source.fit.columns
        kept = np.ones(len(columns), bool)
        if trial:
            judged = dineof.judged_columns(
                self.matrix, self.source.sample, self.job.settings.min_coverage
            )
            kept = np.any(judged, axis=0)[columns]
        return columns[kept], found.amplitudes[kept, : self.source.fit.modes]

    def estimate(self, model: ReducedModel, statistics: Statistics, trial: bool) -> Estimate:
        fit = self.source.fit
        columns, amplitudes = self.fitted_amplitudes(fit.trial if trial else fit.final, trial)
        if self.delivers_oi:
            amplitudes = model.least_squares(statistics, columns)
        return model.estimate(statistics, self.matrix, (columns, amplitudes))

    def inflate(self, model: ReducedModel) -> ReducedModel:
        """Both calibrations of r, on some images of the sample."""
        sample, fit = self.source.sample, self.source.fit
        counts = sum(sample.point_counts[index] for index, _ in self.matrix.primaries())
        is_dineof = model.method in DINEOF_METHODS
        columns, amplitudes = self.fitted_amplitudes(fit.trial, trial=True)
        if is_dineof:
            counts = counts * np.isin(np.arange(len(self.matrix.days)), columns)
        chosen = windows.spread_over(np.asarray(counts), TRIAL_IMAGES)
        if not len(chosen):
            return model
        panels = [_some_columns(panel, chosen) for panel in sample.panels]
        width = model.modes + len(model.truncated)
        parts = model.observed([panel.training() for panel in panels])
        information, scores = images.statistics(self.job, parts, width, np.ones(len(chosen)))
        prior = Markov(
            np.zeros(width), np.append(model.prior.variance, model.truncated), np.ones(width)
        )
        clustering = self.matrix.clustering()[chosen]
        misses, variances, own_misses = [], [], []
        for index, _ in self.matrix.primaries():
            expected = 3 * sample.point_counts[index][chosen].sum()
            points = at_points(self.job, panels[index], [parts[index].variance], expected)
            design = values_at(self.job, model.bases[index].patterns, width, points.pixels)
            for t in np.unique(points.images):
                at = points.images == t
                here = design[:, at]
                factors = inflation.per_image(inflation.CANDIDATES, clustering[t])
                matrix = normal.unpack(information[t]).astype(float)
                guess, spread = inflation.try_inflations(matrix, scores[t], prior, here, factors)
                misses.append(guess - points.values[at])
                variances.append(spread + points.fields[0, at])
                if is_dineof:
                    own = amplitudes[np.searchsorted(columns, chosen[t])] @ here
                    own_misses.append(own - points.values[at])
        if not misses:
            return model
        analysis = errors = inflation.best_analysis(np.hstack(misses), self.delivers_oi)
        if is_dineof:
            errors = inflation.matching_errors(np.hstack(own_misses) ** 2, np.hstack(variances))
        return replace(model, inflation=analysis, error_inflation=errors)

    def calibrate(self) -> Trial:
        """The model of the sample without the validation points, and how it fares on them."""
        sample, fit, matrix = self.source.sample, self.source.fit, self.matrix
        training = [panel.training() for panel in sample.panels]
        known: list[Field] = [Stored(loadings) for loadings in fit.trial.loadings]
        model = self.model(fit.trial, training, known if self.source.known_in_trial else None)
        model = self.inflate(self.redistribute(model, fit.trial, self.tuned_beta(model, training)))
        statistics = model.statistics(self.job, training, matrix.clustering())
        model = model.with_dynamics(statistics, matrix.days, fit.columns)
        model = model.with_outages(statistics, matrix.days, fit.columns)
        estimate = self.estimate(model, statistics, trial=True)
        found = {
            index: reduced_errors.calibrate(
                self.job, matrix, sample, model, statistics, estimate, index
            )
            for index, _ in matrix.primaries()
        }
        weights, correlations = list(model.error_weights), list(model.correlations)
        for index, own in found.items():
            weights[index], correlations[index] = own.weights, own.correlation
        pooled = np.hstack([own.squares for own in found.values()])
        return Trial(
            replace(model, error_weights=weights, correlations=correlations),
            [own.score for own in found.values()],
            fit.curve or np.sqrt(pooled.sum(axis=1) / (pooled.shape[1] or np.nan)).tolist(),
            [own.area_means for own in found.values()],
        )

    def extend(self, trial: ReducedModel, training: bool = False) -> Extension:
        """Take the calibrated model to every pixel, with or without the validation points."""
        fit, matrix = self.source.fit, self.matrix
        found, known = (
            (fit.trial, self.source.known_in_trial) if training else (fit.final, self.source.known)
        )
        panels = [panel.training() if training else panel for panel in matrix.panels()]
        model = self.redistribute(self.model(found, panels, known), found, trial.beta)
        model = replace(trial, bases=model.bases, prior=model.prior, truncated=model.truncated)
        statistics = model.statistics(self.job, panels, matrix.clustering())
        model = model.with_dynamics(statistics, matrix.days, fit.columns)
        model = model.with_outages(statistics, matrix.days, fit.columns)
        return Extension(model, statistics, self.estimate(model, statistics, training))

    def diagnose(self, trial: Trial, final: Extension) -> Diagnostics:
        fit, matrix, model = self.source.fit, self.matrix, final.model
        choices: dict[str, Any] = {
            "modes": fit.modes,
            "fit_pixels": self.source.sample.size,
            "passes_over_all_pixels": fit.passes,
            "inflation_for_analysis": model.inflation,
        }
        if self.method in DINEOF_METHODS:
            scale = matrix.members[0].record.scaling.scale
            pixels = self.source.sample.pixels[0]
            pixels = pixels[:: -(-len(pixels) // consistency.MOST_PIXELS)]
            design = values_at(self.job, model.bases[0].patterns, fit.modes, pixels)
            some = fit.columns[:: -(-len(fit.columns) // consistency.MOST_IMAGES)]
            choices |= {
                "amplitudes": "oi" if self.delivers_oi else "dineof",
                "filter_alpha": fit.alpha,
                "fit_operations": fit.operations,
                "inflation_for_errors": model.error_inflation,
                "unexplained_variance": fit.final.residual[0] * scale**2,
                "consistency": consistency.check(
                    final.estimate[0][some],
                    final.statistics[0][some],
                    final.statistics[1][some],
                    final.estimate[1][some],
                    model.prior,
                    design * scale,
                ),
            }
        elif self.job.settings.method in ESTIMATORS:
            choices |= {"filter_alpha": fit.alpha, "beta": model.beta}
        own = [model.bases[index].patterns for index, _ in matrix.primaries()]
        return Diagnostics(own, final.estimate[0], matrix.days, trial.curve, trial.scores, choices)


def _some_columns(panel: Panel, columns: np.ndarray) -> Panel:
    values, precision, points = (
        Reindexed(f, columns) for f in (panel.values, panel.precision, panel.points)
    )
    return replace(
        panel,
        values=values,
        precision=precision,
        points=points,
        shape=(len(columns), *panel.shape[1:]),
    )


def prepare(job: Job, matrix: Matrix) -> Fitting:
    """Find the EOFs of the sample."""
    noise = matrix.per_member([windows.noise_variance(job, record) for record in matrix.records])
    source = sources.find(job, matrix, noise)
    limits = source.fit.final.residual
    noise = [
        max(min(n, 0.95 * most) if np.isfinite(n) else most / 2, 1e-8)
        for n, most in zip(noise, limits, strict=True)
    ]
    return Fitting(job, matrix, source, noise, job.settings.method)


def _widened(fitting: Fitting) -> Fitting:
    """A prior keeps OI from overfitting, so it can often use more modes than DINEOF could."""
    most = min(len(fitting.source.fit.trial.gains), fitting.job.settings.max_modes)
    curve = replace(fitting, method="oi").with_fit(modes=most, curve=[]).calibrate().curve
    return (
        fitting.with_fit(modes=int(np.argmin(curve)) + 1, curve=curve)
        if np.isfinite(curve[0])
        else fitting
    )


def fit(job: Job, matrix: Matrix) -> tuple[ReducedModel, list[Analysis], Diagnostics]:
    fitting, settings = prepare(job, matrix), job.settings
    with job.stage("calibrate"):
        if settings.method in ESTIMATORS and settings.eofs == "dineof" and not settings.modes:
            fitting = _widened(fitting)
        trial = fitting.calibrate()
    with job.stage("per-image OI"):
        final = fitting.extend(trial.model)
        diagnostics = fitting.diagnose(trial, final)
        checks = {
            member.record.name: {
                "residuals": reduced_errors.check_residuals(
                    job, matrix, final.model, final.estimate, index
                ),
                "area_means": area_means,
            }
            for (index, member), area_means in zip(
                matrix.primaries(), trial.area_means, strict=True
            )
        }
        sparse = [
            reduced_errors.sparse_errors(job, matrix, final.model, fitting.source.fit.final, index)
            for index in range(len(matrix.members))
        ]
    model = replace(final.model, sparse_errors=sparse)
    analyses = model.analyses(job, matrix, final.statistics, final.estimate)
    return model, analyses, replace(diagnostics, choices=diagnostics.choices | {"checks": checks})
