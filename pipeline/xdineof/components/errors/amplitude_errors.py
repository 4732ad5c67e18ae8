"""The error map of a reduced-space analysis: that of its amplitudes, plus what the modes miss.

Each term has a factor that is fitted to the misses at validation points. Those lie near data, so
images and pixels without observations get their errors in other ways.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xdineof.components.component import JointComponent
from xdineof.components.filling import Filling
from xdineof.components.fitting import AmplitudesAtPoints, Fitting
from xdineof.components.reduced.fit import ReducedFit
from xdineof.components.reduced.model import ReducedAnalysis, ReducedModel
from xdineof.cubes.fields import Apply, Constant, Field, LowRankVariance, Static
from xdineof.cubes.outcome import Analysis, ScaleVariances
from xdineof.cubes.regions import Region, extent
from xdineof.execution.job import Array, Job
from xdineof.stages import residuals, sparse_pixels
from xdineof.stages.compare import at_points
from xdineof.stages.sample import values_at
from xdineof.storage.fetching import Fetch
from xdineof_tasks import gains
from xdineof_tasks.ensembles.correlation_fit import CalibratedMisses
from xdineof_tasks.errors import two_terms
from xdineof_tasks.errors.calibration import Score, cross_fitted
from xdineof_tasks.reduced import consistency, estimators, inflation, outages, priors, truncation
from xdineof_tasks.reduced.outages import LeadFactors


@dataclass(frozen=True)
class MemberErrors:
    weights: np.ndarray
    """The factors on the amplitudes' error variance and on the truncation's, and a constant."""
    sparse_pixels: Array | None = None
    """The result of `sparse_pixels.errors`, or None if every pixel has loadings of its own."""

    def remainder(self, model: ReducedModel, member: int) -> Field:
        """Return the calibrated error variance that the amplitudes do not account for."""
        _, factor, constant = self.weights
        scaled = model.truncation(member) * factor
        scaled = scaled + Constant(float(constant)) if constant else scaled
        return scaled if self.sparse_pixels is None else _AtSparsePixels(scaled, self.sparse_pixels)


UNCALIBRATED = MemberErrors(np.array([1.0, 1.0, 0.0]))


@dataclass(frozen=True)
class ReducedErrors:
    members: list[MemberErrors]
    """One for each member of the matrix. Those of lagged copies stay uncalibrated."""
    lead_days: np.ndarray | None = None
    lead_factors: np.ndarray | None = None
    """Together these are the `LeadFactors` for images without observations."""

    def covariances(self, analysis: ReducedAnalysis, member: int) -> np.ndarray:
        """Return the amplitudes' covariances as they enter the error map of one member."""
        leads = None
        if self.lead_days is not None and self.lead_factors is not None:
            leads = LeadFactors(self.lead_days, self.lead_factors)
        return _split(analysis, leads).weighed(self.members[member].weights[0])


class _Split(NamedTuple):
    """The amplitudes' covariances: the part that validation can weigh, and that of empty images."""

    observed: np.ndarray
    empty: np.ndarray

    def weighed(self, factor: float) -> np.ndarray:
        # This works in place, since a long record's covariances are the client's largest arrays.
        total = np.multiply(self.observed, factor, out=self.observed)
        return np.add(total, self.empty, out=total)


def _split(analysis: ReducedAnalysis, leads: LeadFactors | None) -> _Split:
    covariances, estimator = analysis.estimate.covariances, analysis.estimator
    if leads is None:
        return _Split(covariances.copy(), np.zeros_like(covariances))
    information, days = analysis.statistics.information, analysis.matrix.days
    emptiness = outages.emptiness(information, analysis.model.prior).astype(np.float32)
    apart = outages.distances(days, emptiness < outages.EMPTY, estimator.uses_later_images)
    if not estimator.uses_earlier_images:  # Then a near image is of no more use than a far one.
        apart = np.full_like(apart, np.inf)
    empty = outages.widened(covariances, apart, *leads)
    empty *= emptiness[:, None]
    return _Split(covariances * (1 - emptiness[:, None]), empty)


def _lead_factors(analysis: ReducedAnalysis, columns: np.ndarray) -> LeadFactors | None:
    """Measure the errors that the Markov model makes in forecasting these columns."""
    statistics, prior = analysis.statistics, analysis.model.prior
    columns = columns[outages.emptiness(statistics.information, prior)[columns] < outages.EMPTY]
    if not len(columns):
        return None
    amplitudes = estimators.oi_amplitudes(statistics, prior, columns)
    return outages.factors(amplitudes, analysis.matrix.days[columns], prior)


class _Calibration(NamedTuple):
    weights: np.ndarray
    score: Score
    area_means: dict[str, Any] | None
    """The check of Kaplan et al. (1997), eq. 18, as JSON data."""
    misses: CalibratedMisses | None = None
    amplitudes: AmplitudesAtPoints | None = None


def _calibrate(reduced: ReducedFit, member: int, leads: LeadFactors | None) -> _Calibration:
    """Compare one member's analysis of the sample with its validation points."""
    job, sample, analysis = reduced.job, reduced.source.sample, reduced.on_sample
    model, record = analysis.model, reduced.matrix.members[member].record
    patterns, split = model.bases[member].patterns, _split(analysis, leads)
    fields = [
        LowRankVariance.of(job, patterns, split.observed),
        model.truncation(member),
        LowRankVariance.of(job, patterns, split.empty),
        model.unresolved(member),
    ]
    points = at_points(job, sample.panels[member], fields, sample.point_counts[member].sum())
    terms, (of_empty_images, unresolved) = points.fields[:2], points.fields[2:]
    all_modes = values_at(job, patterns, model.modes + len(model.truncated), points.pixels)
    design, noise = all_modes[: model.modes], model.noise[member] / points.precision
    amplitudes, covariances = analysis.estimate
    misses = truncation.misses_by_modes(amplitudes[points.images], design, points.values)[-1]
    known = of_empty_images + noise
    predicted = cross_fitted(points.images, partial(two_terms.predicted, terms, misses, known))
    score = Score.of(misses, predicted)
    if not len(misses):
        return _Calibration(UNCALIBRATED.weights, score, None)

    weights = two_terms.weights(terms, misses, known)
    of_amplitudes = weights[0] * terms[0] + of_empty_images
    rows, columns = np.divmod(sample.pixels[member][points.pixels], record.layout.shape[2])
    calibrated = CalibratedMisses(
        points.images,
        analysis.matrix.days[points.images],
        rows,
        columns,
        misses=misses,
        variances=of_amplitudes + weights[1] * terms[1] + weights[2],
        noise=noise,
    )
    at_those = AmplitudesAtPoints(design, split.weighed(weights[0]), of_amplitudes)
    # Of so many pixels that share their error, the sample holds only a part.
    sharing = inflation.per_image(model.error_inflation, reduced.matrix.clustering())
    sharing = 1 + (sharing - 1) / sample.panels[member].stands_for
    means, bounds = consistency.area_means(
        points.images, misses, all_modes, covariances, model.truncated, unresolved, noise, sharing
    )
    check = {
        "images": len(means),
        "rms_miss": gains.rmse(means) * record.scaling.scale,
        "rms_bound": gains.rmse(bounds) * record.scaling.scale,
        "within_bound": gains.rmse(means) <= gains.rmse(bounds),
    }
    return _Calibration(weights, score, check, calibrated, at_those)


def _check_residuals(job: Job, analysis: ReducedAnalysis, variable: int) -> dict[str, float]:
    """An analysis should depart from its own data by R - H P H.T (Kaplan et al. 1997, eq. 17)."""
    (index, member), eofs = analysis.matrix.primaries()[variable], analysis.variables()[variable]
    record, with_noise = member.record, partial(priors.with_noise, analysis.model.noise[index])
    observation_variance = Apply(with_noise, analysis.model.truncation(index), record.precision)
    actual, of_observations, of_amplitudes = residuals.mean_square(
        job, record, eofs.field(), observation_variance, eofs.variance(job)
    )
    return {
        "rms": actual**0.5 * record.scaling.scale,
        "rms_expected": max(of_observations - of_amplitudes, 0) ** 0.5 * record.scaling.scale,
    }


def _sparse_pixels(reduced: ReducedFit, member: int) -> Array | None:
    settings, record = reduced.job.settings, reduced.matrix.members[member].record
    fewest, modes = record.fewest_observations(settings.min_coverage), reduced.source.fit.final
    if record.census.per_pixel[record.domain].min() >= fewest and not settings.eof_period:
        return None
    unknown = np.zeros(1)  # Another run's loadings do not depend on these observations.
    if settings.eofs in ("dineof", "pairwise"):
        unknown = two_terms.unknown_shares(modes.powers[member], modes.residual[member], fewest)
    model = reduced.final.model
    return sparse_pixels.errors(
        reduced.job, record, model.bases[member], unknown, model.noise[member]
    )


class AmplitudeErrors(JointComponent[ReducedErrors]):
    """It follows a reduced-space background that has no residuals added."""

    name = "amplitude_errors"
    stores = ReducedErrors

    def fit(self, variables: Sequence[Fitting]) -> ReducedErrors:
        job, reduced = variables[0].job, variables[0].run.reduced
        assert reduced, "these errors need a reduced-space background"
        columns, errors = reduced.source.fit.columns, [UNCALIBRATED] * len(reduced.matrix.members)
        with job.stage("calibrate"):
            leads_in_trial = _lead_factors(reduced.on_sample, columns)
            for number, (member, _) in enumerate(reduced.matrix.primaries()):
                fitted, variable = _calibrate(reduced, member, leads_in_trial), variables[number]
                variable.score, variable.calibrated_misses = fitted.score, fitted.misses
                variable.amplitudes_at_points = fitted.amplitudes
                departures = _check_residuals(job, reduced.final, number)
                variable.report(
                    "checks", {"residuals": departures, "area_means": fitted.area_means}
                )
                sparse = _sparse_pixels(reduced, member)
                errors[member] = MemberErrors(fitted.weights, sparse)
        return ReducedErrors(errors, *(_lead_factors(reduced.final, columns) or ()))

    def apply(self, errors: ReducedErrors, variables: Sequence[Filling]) -> None:
        job, analysis = variables[0].job, variables[0].run.reduced
        assert analysis, "these errors need a reduced-space background"
        for number, (index, member) in enumerate(analysis.matrix.primaries()):
            model, covariances = analysis.model, errors.covariances(analysis, index)
            if len(member.columns) < len(covariances):
                covariances = covariances[member.columns]
            scales = ScaleVariances(
                LowRankVariance.of(job, model.bases[index].patterns, covariances),
                errors.members[index].remainder(model, index),
            )
            variable, variance = variables[number], scales.large + scales.small
            variable.analysis = Analysis(variable.large, None, variance, model.noise[index], scales)


@dataclass(frozen=True, eq=False)
class _AtSparsePixels(Field):
    """A variance that is the same at all times, with `sparse_pixels.errors` blended in."""

    variance: Field
    errors: Array

    def read(self, region: Region) -> np.ndarray:
        share, unknown = self.errors[:, region[1], region[2]]
        variance = self.variance.read((slice(0, 1), region[1], region[2]))
        return np.broadcast_to((1 - share) * variance + unknown, extent(region))

    def reads(self, region: Region) -> Iterator[Fetch]:
        yield from Static(self.errors).reads(region)
        yield from self.variance.reads((slice(0, 1), region[1], region[2]))
