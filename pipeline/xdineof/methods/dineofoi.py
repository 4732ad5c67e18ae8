"""`dineofoi`: EOF analysis (K1) and local OI (K2) combined (Beckers et al. 2014, section 4)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xdineof.cubes.fields import Field, LowRank, LowRankVariance
from xdineof.cubes.matrix import Matrix
from xdineof.cubes.outcome import Analysis, Diagnostics, Score
from xdineof.cubes.reads import with_reads
from xdineof.cubes.record import Record
from xdineof.cubes.tiles import Tile
from xdineof.execution.job import Job
from xdineof.methods import reduced, scale_errors
from xdineof.methods.operators import Operators
from xdineof.methods.reduced import Fitting
from xdineof.methods.reduced_model import ReducedModel
from xdineof.stages import calibration, covariances
from xdineof.stages.error_map import ErrorModel
from xdineof.stages.local import LocalModel
from xdineof.stages.tiles import Index, Probe
from xdineof_tasks.reduced.estimators import Estimate


def _resolved(
    job: Job, eofs: ReducedModel, matrix: Matrix, estimate: Estimate
) -> list[LowRankVariance]:
    return [
        LowRankVariance.of(job, eofs.bases[i].patterns, estimate[1][m.columns])
        for i, m in matrix.primaries()
    ]


def _with_scale_errors(operators: Operators, analyses: list[Analysis]) -> list[Analysis]:
    job, matrix = operators.job, operators.matrix
    small = [own.covariance for own in operators.locals]
    with job.stage("error maps"):
        in_space = scale_errors.of_amplitudes(job, matrix, operators.eofs, small)
    results = []
    for i, (_, member) in enumerate(matrix.primaries()):
        amplitudes, prior = operators.amplitudes[member.columns], operators.loading_variances[i]
        in_time = scale_errors.LoadingVariance.of(member.record, amplitudes, prior, small[i])
        results.append(scale_errors.added(analyses[i], in_space[i] + in_time, small[i]))
    return results


@dataclass(frozen=True)
class CombinedModel:
    """Lists have one entry for each variable."""

    eofs: ReducedModel
    ridges: list[np.ndarray]
    """Noise over signal variance for each temporal mode."""
    locals: list[LocalModel]
    errors: list[ErrorModel]

    def analyses(self, job: Job, matrix: Matrix, estimate: Estimate) -> list[Analysis]:
        operators = Operators(job, matrix, self.eofs, estimate[0], self.ridges, self.locals)
        with job.stage("local OI"):
            large, small = operators.scales()
        results = []
        for index, resolved in enumerate(_resolved(job, self.eofs, matrix, estimate)):
            errors, coarse = self.errors[index], operators.expand(estimate[0]).parts[index]
            with job.stage("error maps"):
                variance = errors.variance(job, matrix.records[index], coarse, resolved)
            results.append(Analysis(large.parts[index], small.parts[index], variance, errors.noise))
        return _with_scale_errors(operators, results) if job.settings.write_scales else results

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
        trials = []
        for modes in counts:
            background = LowRank(
                whole.model.bases[index].patterns, whole.estimate[0][member.columns, :modes]
            )
            model = covariances.calibrate(job, training, training.anomaly - background)
            trials.append(model.trial(training, [background]))
        squares += np.sum(probe.side_by_side(trials).misses ** 2, axis=1)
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
        trials = [model.trial(training, [background]) for model in (single, several)]
        misses = np.linalg.norm(probe.side_by_side(trials).misses, axis=1)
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
    coarse, resolved = eofs.fields(matrix, estimate[0]), _resolved(job, eofs, matrix, estimate)
    probes = [Probe.survey(job, record) for record in matrix.records]

    models, described = [], {}
    for probe, record, background in zip(probes, training.records, coarse, strict=True):
        model, described[record.name] = _calibrate_local(job, probe, record, background)
        models.append(model)
    large, small = Operators(job, training, eofs, estimate[0], ridges, models).scales()
    errors, scores = [], []
    for i, (probe, record) in enumerate(zip(probes, training.records, strict=True)):
        estimated = large.parts[i] + small.parts[i]
        points = probe(with_reads(partial(_read, estimated), record.layout, estimated))
        misses, noise = points.misses[0], fitting.noise[primaries[i]]
        error, score = calibration.calibrate(
            job, record, probe, coarse[i], resolved[i], models[i], noise, misses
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
