"""What `auto` keeps of a fit, and how it is applied to images."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xdineof.cubes.fields import Field, LowRank, LowRankVariance
from xdineof.cubes.matrix import Matrix
from xdineof.cubes.outcome import Analysis
from xdineof.cubes.record import Record
from xdineof.cubes.tiles import Tile
from xdineof.execution.job import Array, Job
from xdineof.methods.mean_background import SHARP, Means
from xdineof.methods.reduced_model import ReducedModel
from xdineof.stages import local, tiles
from xdineof.stages.error_map import ErrorModel
from xdineof.stages.local import LocalModel
from xdineof_tasks.reduced.estimators import Estimate

OWN, JOINT = "eofs", "joint eofs"
FEW_MODES = 3
FEWEST_TO_CALIBRATE = 1000


@dataclass(frozen=True)
class Branch:
    background: str
    modes: int
    local: LocalModel
    weight: float = 1.0


@dataclass(frozen=True)
class Chain:
    """The model of one variable."""

    means: Means
    step: float
    eofs: ReducedModel
    branches: list[Branch]
    error: ErrorModel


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

    def field(self, name: str, modes: int) -> Field:
        if name in self.means:
            return self.means[name]
        return LowRank(self.eofs[name].patterns, self.eofs[name].amplitudes[:, :modes])

    def blend(self, job: Job, record: Record, branches: Sequence[Branch]) -> tuple[Field, Field]:
        """The weighted sums of the backgrounds, and of the local OI of their residuals."""
        fields = [self.field(branch.background, branch.modes) for branch in branches]
        first, *rest = (
            field * branch.weight for branch, field in zip(branches, fields, strict=True)
        )
        residuals = [record.anomaly - field for field in fields]
        small = tiles.mosaic(
            job, record, partial(_small_scales, branches, residuals, record.precision)
        )
        return sum(rest, first), small

    def coarse(self) -> Field:
        """The background whose residuals count as the small scales in the error maps."""
        return self.field(OWN, FEW_MODES)

    def variance(self, job: Job, branches: Sequence[Branch]) -> Field:
        joint = sum(branch.weight for branch in branches if branch.background == JOINT)
        source = self.eofs[JOINT if joint > 0.5 else OWN]
        return LowRankVariance.of(job, source.patterns, source.covariances)


def _small_scales(
    branches: Sequence[Branch], residuals: Sequence[Field], precision: Field, tile: Tile
) -> np.ndarray:
    parts = zip(branches, residuals, strict=True)
    return np.sum(
        [np.float32(b.weight) * b.local.on_tile(own, precision, tile) for b, own in parts], axis=0
    )


def _adapted(job: Job, record: Record, branches: list[Branch], own: Backgrounds) -> list[Branch]:
    """Branches for images that the fit never saw.

    EOFs suit their own images better than later ones, so the means get half of the weight, and
    each local OI is calibrated on what its background leaves now.
    """
    if record.census.per_image.sum() < FEWEST_TO_CALIBRATE:
        return branches
    halved = [replace(branch, weight=branch.weight / 2) for branch in branches]
    plain = next((b for b in halved if b.background == SHARP), None)
    halved = [branch for branch in halved if branch is not plain]
    halved.append(
        Branch(
            SHARP, 0, LocalModel(branches[0].local.covariance), 0.5 + (plain.weight if plain else 0)
        )
    )
    with job.stage("calibrate"):
        return [
            replace(
                b,
                local=local.calibrate(
                    job, record, record.anomaly - own.field(b.background, b.modes), b.local.spread
                ),
            )
            for b in halved
        ]


@dataclass(frozen=True)
class AutoModel:
    chains: list[Chain]
    joint: ReducedModel | None
    """The EOFs of all variables and lags together."""

    def apply(self, job: Job, matrix: Matrix, new: bool = True) -> list[Analysis]:
        """`new` images are not those that the model was fitted on."""
        with job.stage("per-image OI"):
            joint = Smoothed.applied(job, self.joint, matrix) if self.joint else []
        results = []
        for index, (record, chain) in enumerate(zip(matrix.records, self.chains, strict=True)):
            with job.stage("per-image OI"):
                eofs = {OWN: Smoothed.applied(job, chain.eofs, Matrix.alone(record))[0]}
                eofs |= {JOINT: joint[index]} if joint else {}
                own = Backgrounds(chain.means.fields(job, record, chain.step), eofs)
            branches = _adapted(job, record, chain.branches, own) if new else chain.branches
            with job.stage("local OI"):
                large, small = own.blend(job, record, branches)
            with job.stage("error maps"):
                variance = chain.error.variance(
                    job, record, own.coarse(), own.variance(job, branches)
                )
            results.append(Analysis(large, small, variance, chain.error.noise))
        return results
