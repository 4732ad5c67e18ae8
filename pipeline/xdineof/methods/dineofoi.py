"""`dineofoi`: EOF analysis (K1) and local OI (K2) combined (Beckers et al. 2014, section 4)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xdineof.cubes.fields import Field, LowRank, LowRankVariance, restricted
from xdineof.cubes.matrix import Matrix
from xdineof.cubes.outcome import Analysis, Diagnostics, Score
from xdineof.cubes.record import Record
from xdineof.cubes.tiles import Tile
from xdineof.execution.job import Job
from xdineof.methods import reduced
from xdineof.methods.reduced import Fitting
from xdineof.methods.reduced_model import ReducedModel
from xdineof.stages import covariances, error_map, patterns
from xdineof.stages.error_map import ErrorModel
from xdineof.stages.local import LocalModel
from xdineof.stages.tiles import Index, Probe
from xdineof_tasks.combination import combine
from xdineof_tasks.reduced import estimators, normal
from xdineof_tasks.reduced.estimators import Estimate
from xdineof_tasks.reduced.regression import Regression

INNER_ITERATIONS = 1


@dataclass(frozen=True, eq=False)
class Fields:
    """One field for each variable: the vectors that the operators work on."""

    parts: list[Field]

    def __add__(self, other: "Fields") -> "Fields":
        return Fields([a + b for a, b in zip(self.parts, other.parts, strict=True)])

    def __sub__(self, other: "Fields") -> "Fields":
        return Fields([a - b for a, b in zip(self.parts, other.parts, strict=True)])


@dataclass(frozen=True, eq=False)
class _Operators:
    job: Job
    matrix: Matrix
    eofs: ReducedModel
    amplitudes: np.ndarray
    ridges: list[np.ndarray]

    def observed(self, fields: Fields) -> list[Field]:
        return [
            restricted(field, r.anomaly)
            for field, r in zip(fields.parts, self.matrix.records, strict=True)
        ]

    def expand(self, amplitudes: np.ndarray) -> Fields:
        return Fields(
            [
                LowRank(self.eofs.bases[i].patterns, amplitudes[m.columns])
                for i, m in self.matrix.primaries()
            ]
        )

    def spatial(self, fields: Fields) -> Fields:
        """Eq. 26, image by image. Nearly empty images lean on their neighbours."""
        matrix = self.matrix
        statistics = self.eofs.statistics(
            self.job, matrix.panels_of(self.observed(fields)), matrix.clustering()
        )
        prior = replace(self.eofs.prior, mean=np.zeros(self.eofs.modes))
        information, scores = (each.astype(float) for each in statistics)
        amplitudes = normal.solve(information, scores, 1 / prior.variance)
        sparse = ~matrix.usable_columns(self.job.settings.min_coverage)
        if sparse.any():
            amplitudes[sparse] = estimators.smoother(*statistics, prior, matrix.days)[0][sparse]
        return self.expand(amplitudes)

    def temporal(self, fields: Fields) -> Fields:
        """Eq. 28, pixel by pixel."""
        parts: list[Field] = []
        for (_, member), field, ridge in zip(
            self.matrix.primaries(), self.observed(fields), self.ridges, strict=True
        ):
            amplitudes = self.amplitudes[member.columns]
            (panel,) = Matrix.alone(member.record).panels_of([field])
            basis = patterns.regress(self.job, panel, Regression(amplitudes, ridge, 0.0))
            parts.append(LowRank(basis.patterns, amplitudes))
        return Fields(parts)

    def first(self, fields: Fields) -> Fields:
        """K1: the inner combination of the two."""
        in_space, in_time = combine(self.spatial, self.temporal, fields, INNER_ITERATIONS)
        return in_space + in_time

    def second(self, models: list[LocalModel], fields: Fields) -> Fields:
        """K2."""
        triples = zip(models, self.matrix.records, self.observed(fields), strict=True)
        return Fields([model.analyse(self.job, record, field) for model, record, field in triples])

    def scales(self, models: list[LocalModel]) -> tuple[Fields, Fields]:
        settings, data = (
            self.job.settings,
            Fields([record.anomaly for record in self.matrix.records]),
        )
        if settings.combination == "simple":
            large = self.expand(self.amplitudes)
            return large, self.second(models, data - large)
        mean = self.expand(np.broadcast_to(self.eofs.prior.mean, self.amplitudes.shape))
        large, small = combine(
            self.first, partial(self.second, models), data - mean, settings.iterations
        )
        return mean + large, small


def _resolved(
    job: Job, eofs: ReducedModel, matrix: Matrix, estimate: Estimate
) -> list[LowRankVariance]:
    return [
        LowRankVariance.of(job, eofs.bases[i].patterns, estimate[1][m.columns])
        for i, m in matrix.primaries()
    ]


@dataclass(frozen=True)
class CombinedModel:
    """Lists have one entry for each variable."""

    eofs: ReducedModel
    ridges: list[np.ndarray]
    """Noise over signal variance for each temporal mode."""
    locals: list[LocalModel]
    errors: list[ErrorModel]

    def analyses(self, job: Job, matrix: Matrix, estimate: Estimate) -> list[Analysis]:
        operators = _Operators(job, matrix, self.eofs, estimate[0], self.ridges)
        with job.stage("local OI"):
            large, small = operators.scales(self.locals)
        results = []
        for index, resolved in enumerate(_resolved(job, self.eofs, matrix, estimate)):
            errors, coarse = self.errors[index], operators.expand(estimate[0]).parts[index]
            with job.stage("error maps"):
                variance = errors.variance(job, matrix.records[index], coarse, resolved)
            results.append(Analysis(large.parts[index], small.parts[index], variance, errors.noise))
        return results

    def apply(self, job: Job, matrix: Matrix) -> list[Analysis]:
        with job.stage("per-image OI"):
            statistics = self.eofs.statistics(job, matrix.panels(), matrix.clustering())
        return self.analyses(job, matrix, self.eofs.estimate(statistics, matrix))


def _read(field: Field, tile: Tile, index: Index) -> Iterator[np.ndarray]:
    yield tile.read(field)[index]


def _fewer_modes(fitting: Fitting) -> Fitting:
    """Drop the modes that hold what the local OI can tell better.

    DINEOF spends its later modes on small scales, which leaves K2 little to correct. Validation
    tries the leading ones alone, each with local OI of their residuals.
    """
    job, matrix, fit = fitting.job, fitting.matrix, fitting.source.fit
    counts = sorted({*(2**power for power in range(6) if 2**power < fit.modes), fit.modes})
    if len(counts) == 1:
        return fitting
    whole = fitting.extend(fitting.calibrate().model, training=True)
    squares = np.zeros(len(counts))
    for index, member in matrix.primaries():
        probe, training = Probe.of(job, member.record), member.record.training()
        for place, modes in enumerate(counts):
            background = LowRank(
                whole.model.bases[index].patterns, whole.estimate[0][member.columns, :modes]
            )
            model = covariances.calibrate(job, training, training.anomaly - background)
            squares[place] += np.sum(model.at_points(probe, training, [background]).misses ** 2)
    modes = counts[int(np.argmin(squares))]
    return fitting.with_fit(
        modes=modes, trial=fit.trial.leading(modes), final=fit.final.leading(modes)
    )


def _calibrate_local(
    job: Job, probe: Probe, training: Record, background: Field
) -> tuple[LocalModel, dict]:
    """Appendix D's single Gaussian, unless a sum of scales does better on the validation points."""
    residual = training.anomaly - background
    best = single = covariances.calibrate(job, training, residual, one_scale=True)
    if not covariances.is_set(job.settings):
        several = covariances.calibrate(job, training, residual)
        misses = [
            np.linalg.norm(m.at_points(probe, training, [background]).misses)
            for m in (single, several)
        ]
        best = several if misses[1] < misses[0] else single
    used = "this Gaussian" if best is single else "a sum of scales"
    return best, single.describe() | {"used": used}


def _calibrate(fitting: Fitting, trial: ReducedModel) -> tuple[CombinedModel, list[Score], dict]:
    """The whole analysis without the validation points, which K2 and the errors are fitted to."""
    job, matrix = fitting.job, fitting.matrix
    primaries = [index for index, _ in matrix.primaries()]
    ridges = [fitting.regression(fitting.source.fit.final, index).ridge for index in primaries]
    eofs, _, estimate = fitting.extend(trial, training=True)
    training = replace(
        matrix, members=[replace(m, record=m.record.training()) for m in matrix.members]
    )
    operators = _Operators(job, training, eofs, estimate[0], ridges)
    coarse, resolved = operators.expand(estimate[0]).parts, _resolved(job, eofs, matrix, estimate)
    probes = [Probe.survey(job, record) for record in matrix.records]

    models, described = [], {}
    for probe, record, background in zip(probes, training.records, coarse, strict=True):
        model, described[record.name] = _calibrate_local(job, probe, record, background)
        models.append(model)
    large, small = operators.scales(models)
    errors, scores = [], []
    for i, (probe, record) in enumerate(zip(probes, training.records, strict=True)):
        points = probe(partial(_read, large.parts[i] + small.parts[i]))
        misses, noise = points.misses[0], fitting.noise[primaries[i]]
        error, score = error_map.calibrate(
            job, record, probe, coarse[i], resolved[i], noise, misses
        )
        errors.append(error)
        scores.append(score)
    return CombinedModel(eofs, ridges, models, errors), scores, described


def fit(job: Job, matrix: Matrix) -> tuple[CombinedModel, list[Analysis], Diagnostics]:
    fitting = reduced.prepare(job, matrix)
    if job.settings.combination == "optimal" and not job.settings.modes:
        with job.stage("validate"):
            fitting = _fewer_modes(fitting)
    with job.stage("calibrate"):
        trial = fitting.calibrate()
        model, scores, described = _calibrate(fitting, trial.model)
    with job.stage("per-image OI"):
        final = fitting.extend(trial.model)
    model, diagnostics = replace(model, eofs=final.model), fitting.diagnose(trial, final)
    choices = diagnostics.choices | {"local": described}
    analyses = model.analyses(job, matrix, final.estimate)
    return model, analyses, replace(diagnostics, scores=scores, choices=choices)
