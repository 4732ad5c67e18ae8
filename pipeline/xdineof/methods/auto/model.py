"""What `auto` keeps of a fit, and how it is applied to images."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from xdineof.cubes.fields import Field, LowRank, LowRankVariance
from xdineof.cubes.lattice import Interpolated, Regional
from xdineof.cubes.matrix import Matrix
from xdineof.cubes.outcome import Analysis
from xdineof.cubes.record import EVERYTHING, Record
from xdineof.execution.job import Array, Job
from xdineof.methods import scale_errors
from xdineof.methods.auto import relations
from xdineof.methods.auto.patterns import Patterns
from xdineof.methods.auto.relations import Explained, Relation
from xdineof.methods.mean_background import SHARP, Means
from xdineof.methods.reduced_model import ReducedModel
from xdineof.stages import covariances, wild
from xdineof.stages.error_map import ErrorModel
from xdineof.stages.local import LocalModel
from xdineof_tasks.reduced.estimators import Estimate

OWN, JOINT = "eofs", "joint eofs"
FEW_MODES = 3
FEWEST_TO_CALIBRATE = 1000


@dataclass(frozen=True)
class Candidate:
    background: str
    modes: int
    weight: float = 1.0
    """Over the whole domain."""


@dataclass(frozen=True)
class Blend:
    """A weighted mean of backgrounds."""

    candidates: list[Candidate]
    regional: Regional | None = None
    """The weight of each candidate, for each region and season."""


@dataclass(frozen=True)
class VariableModel:
    means: Means
    step: float
    eofs: ReducedModel
    blend: Blend
    local: LocalModel
    """Of what the blend leaves."""
    error: ErrorModel
    relations: list[Relation] = field(default_factory=list)
    """All else is a model of what they leave."""
    patterns: Patterns | None = None
    robust: bool = False
    """Whether wild values are left out."""

    def tamed(self, job: Job, record: Record) -> Record:
        if not self.robust:
            return record
        with job.stage("wild values"):
            return wild.removed(job, record)

    def explained(self, job: Job, records: list[Record], index: int) -> Explained | None:
        """What other fields say of its own among `records`."""
        if not self.relations:
            return None
        with job.stage("covariates"):
            given = relations.offered(job, records[index], records, index)
            return relations.apply(job, records[index], self.relations, given, self.step)


@dataclass(frozen=True, eq=False)
class Smoothed:
    """One variable's share of an EOF model's estimate."""

    patterns: Array
    amplitudes: np.ndarray
    covariances: np.ndarray

    @classmethod
    def of(cls, model: ReducedModel, matrix: Matrix, estimate: Estimate) -> list["Smoothed"]:
        return [
            cls(
                model.bases[index].patterns,
                estimate[0][member.columns],
                estimate[1][member.columns],
            )
            for index, member in matrix.primaries()
        ]

    @classmethod
    def applied(cls, job: Job, model: ReducedModel, matrix: Matrix) -> list["Smoothed"]:
        statistics = model.statistics(job, matrix.panels(), matrix.clustering())
        return cls.of(model, matrix, model.estimate(statistics, matrix))


@dataclass(frozen=True, eq=False)
class Backgrounds:
    means: dict[str, Field]
    eofs: dict[str, Smoothed]

    def field(self, candidate: Candidate) -> Field:
        if candidate.background in self.means:
            return self.means[candidate.background]
        own = self.eofs[candidate.background]
        return LowRank(own.patterns, own.amplitudes[:, : candidate.modes])

    def blended(self, record: Record, blend: Blend) -> Field:
        weights: Sequence[Field | float] = [candidate.weight for candidate in blend.candidates]
        if blend.regional:
            weights = Interpolated.layers(record, blend.regional)
        first, *rest = (self.field(c) * w for c, w in zip(blend.candidates, weights, strict=True))
        return sum(rest, first)

    def coarse(self) -> Field:
        """The background whose residuals count as the small scales in the error maps."""
        return self.field(Candidate(OWN, FEW_MODES))

    def variance(self, job: Job, blend: Blend) -> LowRankVariance:
        joint = sum(each.weight for each in blend.candidates if each.background == JOINT)
        source = self.eofs[JOINT if joint > 0.5 else OWN]
        return LowRankVariance.of(job, source.patterns, source.covariances)


def _with_scale_errors(
    job: Job, record: Record, model: VariableModel, local: LocalModel, analysis: Analysis
) -> Analysis:
    """Each mode counts by its weight in the blend. The leading ones stand in for the means."""
    gains, small = np.zeros(model.eofs.modes), local.covariance
    for candidate in model.blend.candidates:
        gains[: candidate.modes or FEW_MODES] += candidate.weight
    (large,) = scale_errors.of_amplitudes(job, Matrix.alone(record), model.eofs, [small], gains)
    return scale_errors.added(analysis, large, small)


def _analyse(
    job: Job,
    model: VariableModel,
    record: Record,
    explained: Explained | None,
    joint: dict[str, Smoothed],
    new: bool,
) -> Analysis:
    record = explained.remainder(record) if explained else record
    with job.stage("per-image OI"):
        eofs = Smoothed.applied(job, model.eofs, Matrix.alone(record))[0]
        own = Backgrounds(model.means.fields(job, record, model.step), {OWN: eofs} | joint)
    large, local, sharp = own.blended(record, model.blend), model.local, own.means[SHARP]
    if new and record.census.per_image.sum() >= FEWEST_TO_CALIBRATE:
        # EOFs suit their own images better than later ones, so the means get half of the
        # weight, and the covariances follow what that background leaves.
        large = (large + sharp) * 0.5
        if not record.wanted.trial:
            with job.stage("calibrate"):
                local = covariances.calibrate_regions(job, record, record.anomaly - large, local)
    with job.stage("local OI"):
        wanted = EVERYTHING if model.patterns else record.wanted  # Patterns come from all images.
        small: Field = local.analyse(job, record, record.anomaly - large, wanted=wanted)
    losses = explained.losses if explained else np.ones(len(record.days))
    if second := model.patterns:
        stored, losses = (eofs.patterns, losses * second.loss) if new else (None, losses)
        with job.stage("local patterns"):
            large, small = second.apply(
                job, record, (large, small), sharp, local, model.step, stored
            )
    with job.stage("error maps"):
        resolved = own.variance(job, model.blend)
        variance = model.error.variance(job, record, own.coarse(), resolved, losses)
        large = large + explained.values if explained else large
        analysis = Analysis(large, small, variance, model.error.noise)
        if job.settings.write_scales:
            return _with_scale_errors(job, record, model, local, analysis)
    return analysis


@dataclass(frozen=True)
class AutoModel:
    variables: list[VariableModel]
    joint: ReducedModel | None
    """The EOFs of all variables and lags together."""

    def apply(self, job: Job, matrix: Matrix, new: bool = True) -> list[Analysis]:
        """`new` images are not those that the model was fitted on."""
        pairs = zip(self.variables, matrix.records, strict=True)
        records = [model.tamed(job, record) for model, record in pairs]
        with job.stage("per-image OI"):
            joint = Smoothed.applied(job, self.joint, Matrix.of(records)) if self.joint else []
        analyses = []
        for index, model in enumerate(self.variables):
            shared = {JOINT: joint[index]} if joint else {}
            explained = model.explained(job, records, index)
            analyses.append(_analyse(job, model, records[index], explained, shared, new))
        return analyses
