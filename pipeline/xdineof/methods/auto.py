"""`auto`: a blend of backgrounds, each with local OI of what it leaves, chosen on validation.

1. Means and local OI give a first fill.
2. Its EOFs, with a Kalman smoother, give further backgrounds: few modes, some, and all.
3. Each background gets its own local OI, and validation weighs the results.

No step sees the values at the validation points. They come in only when the model is applied.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from xdineof.execution.job import Job
from xdineof.methods.backgrounds import Means, eofs_of_fills
from xdineof.methods.outcome import Analysis, Diagnostics, Score
from xdineof.methods.reduced_model import ReducedModel
from xdineof.stages import error_map, local, means, tiles
from xdineof.stages.error_map import ErrorModel
from xdineof.stages.fields import Field, LowRank, LowRankVariance
from xdineof.stages.local import LocalModel
from xdineof.stages.matrix import Matrix, typical_step
from xdineof.stages.record import Record
from xdineof.stages.tiles import Probe, Tile
from xdineof_tasks import blend
from xdineof_tasks.reduced.estimators import Estimate

log = logging.getLogger(__name__)

FEW_MODES, SOME_MODES = 3, 10
SPREAD_EXPONENT = 0.4
OWN, JOINT = "eofs", "joint eofs"


@dataclass(frozen=True)
class Branch:
    background: str
    modes: int
    local: LocalModel
    weight: float = 0.0


@dataclass(frozen=True)
class Chain:
    """The model of one variable."""

    means: Means
    step: float
    eofs: ReducedModel
    branches: list[Branch]
    error: ErrorModel


@dataclass(frozen=True, eq=False)
class _Patterns:
    """One variable's view of an EOF model's estimate."""

    patterns: Any
    estimate: Estimate

    @classmethod
    def of(cls, model: ReducedModel, matrix: Matrix, estimate: Estimate) -> list["_Patterns"]:
        return [
            cls(
                model.bases[index].patterns,
                (estimate[0][member.columns], estimate[1][member.columns]),
            )
            for index, member in matrix.primaries()
        ]

    @classmethod
    def applied(cls, job: Job, model: ReducedModel, matrix: Matrix) -> list["_Patterns"]:
        statistics = model.statistics(job, matrix.panels(), matrix.clustering())
        return cls.of(model, matrix, model.estimate(statistics, matrix))


@dataclass(frozen=True, eq=False)
class _Backgrounds:
    means: dict[str, Field]
    eofs: dict[str, _Patterns]

    def field(self, name: str, modes: int) -> Field:
        if name in self.means:
            return self.means[name]
        return LowRank(self.eofs[name].patterns, self.eofs[name].estimate[0][:, :modes])

    def blend(self, branches: Sequence[Branch]) -> Field:
        first, *rest = (self.field(b.background, b.modes) * b.weight for b in branches)
        return sum(rest, first)

    def variance(self, branches: Sequence[Branch]) -> Field:
        joint = sum(branch.weight for branch in branches if branch.background == JOINT)
        source = self.eofs[JOINT if joint > 0.5 else OWN]
        return LowRankVariance(source.patterns, source.estimate[1])


def _small_scales(parts: list[tuple[Branch, Field]], precision: Field, tile: Tile) -> np.ndarray:
    return np.sum(
        [
            np.float32(b.weight) * b.local.on_tile(residual, precision, tile)
            for b, residual in parts
        ],
        axis=0,
    )


class _Contest:
    """The candidates for one variable, and their misses at its validation points."""

    def __init__(self, job: Job, record: Record) -> None:
        self.job, self.record, self.training = job, record, record.training()
        self.probe = Probe(job, record)
        self.step = typical_step(record.days)
        self.means = Means.fit(job, self.training)
        self.backgrounds = _Backgrounds(self.means.fields(job, self.training, self.step), {})
        self.branches: list[Branch] = []
        self.misses: list[np.ndarray] = []
        for name in self.backgrounds.means:
            self.enter(name, 0)

    def enter(self, name: str, modes: int, varying: bool = False) -> None:
        """With `varying`, the local OI's variance follows the residuals' from place to place."""
        job, training = self.job, self.training
        background, spread = self.backgrounds.field(name, modes), None
        if varying:
            relative, _ = means.relative_variance(job, training, training.anomaly - background)
            spread = means.shared(job, training, relative**SPREAD_EXPONENT)
        model = local.calibrate(job, training, training.anomaly - background, spread)
        self.branches.append(Branch(name, modes, model))
        self.misses.append(model.misses(self.probe, training, background))

    def enter_eofs(self, name: str, found: _Patterns) -> None:
        self.backgrounds.eofs[name] = found
        most = found.estimate[0].shape[1]
        for modes in (FEW_MODES, SOME_MODES):
            if 1.5 * modes <= most and (name == OWN or modes == SOME_MODES):
                self.enter(name, modes, varying=modes == SOME_MODES)
        self.enter(name, most, varying=True)

    def leader(self) -> Branch:
        return self.branches[int(np.argmin([np.sum(misses**2) for misses in self.misses]))]

    def first_fill(self) -> Field:
        leader = self.leader()
        background = self.backgrounds.field(leader.background, 0)
        return background + leader.local.analyse(
            self.job, self.training, self.training.anomaly - background
        )

    def decide(self, eofs: ReducedModel, noise: float) -> tuple[Chain, Score, list[dict]]:
        weights = blend.weights(np.array(self.misses))
        weighed = [replace(b, weight=float(w)) for b, w in zip(self.branches, weights, strict=True)]
        chosen = [branch for branch in weighed if branch.weight]
        coarse = self.backgrounds.field(OWN, FEW_MODES)
        error, score = error_map.calibrate(
            self.job,
            self.training,
            self.probe,
            self.training.anomaly - coarse,
            self.backgrounds.variance(chosen),
            noise,
            weights @ np.array(self.misses),
        )
        scale = self.record.scaling.scale
        listing = [
            {
                "background": branch.background,
                "modes": branch.modes,
                "rmse": float(np.sqrt(np.sum(misses**2) / max(len(misses), 1)) * scale),
                "weight": branch.weight,
            }
            for branch, misses in zip(weighed, self.misses, strict=True)
        ]
        return Chain(self.means, self.step, eofs, chosen, error), score, listing


@dataclass(frozen=True)
class AutoModel:
    chains: list[Chain]
    joint: ReducedModel | None
    """The EOFs of all variables and lags together."""

    def apply(self, job: Job, matrix: Matrix) -> list[Analysis]:
        records = [member.record for _, member in matrix.primaries()]
        with job.stage("per-image OI"):
            joint = _Patterns.applied(job, self.joint, matrix) if self.joint else []
            backgrounds = []
            for index, (record, chain) in enumerate(zip(records, self.chains, strict=True)):
                eofs = {OWN: _Patterns.applied(job, chain.eofs, Matrix.alone(record))[0]}
                eofs |= {JOINT: joint[index]} if joint else {}
                backgrounds.append(_Backgrounds(chain.means.fields(job, record, chain.step), eofs))
        results = []
        for record, chain, own in zip(records, self.chains, backgrounds, strict=True):
            parts = [(b, record.anomaly - own.field(b.background, b.modes)) for b in chain.branches]
            with job.stage("local OI"):
                small = tiles.mosaic(job, record, partial(_small_scales, parts, record.precision))
            with job.stage("error maps"):
                variance = chain.error.variance(job, record, own.variance(chain.branches))
            results.append(Analysis(own.blend(chain.branches), small, variance, chain.error.noise))
        return results


def fit(job: Job, matrix: Matrix) -> tuple[AutoModel, list[Analysis], Diagnostics]:
    if job.settings.filter_alpha:
        log.warning("--filter-alpha has no effect on the method auto; use --method dineof")
    records = [member.record for _, member in matrix.primaries()]
    with job.stage("first fill"):
        contests = [_Contest(job, record) for record in records]
        fills = [contest.first_fill() for contest in contests]
    noise = {c.record.name: c.leader().local.covariance.noise for c in contests}

    groups = [
        (OWN, Matrix.alone(r), [c], [f]) for r, c, f in zip(records, contests, fills, strict=True)
    ]
    if len(matrix.members) > 1:
        groups.append((JOINT, matrix, contests, fills))
    models = []
    for name, part, entrants, fields in groups:
        with job.stage("fit EOFs"):
            fitting = eofs_of_fills(job, part, fields, noise)
            trial = fitting.calibrate()
            final = fitting.extend(trial.model, training=True)
            models.append(final.model)
            diagnostics = fitting.diagnose(trial, final)
        with job.stage("validate"):
            for contest, found in zip(
                entrants, _Patterns.of(final.model, part, final.estimate), strict=True
            ):
                contest.enter_eofs(name, found)
    with job.stage("calibrate"):
        decided = [
            c.decide(eofs, noise[c.record.name]) for c, eofs in zip(contests, models, strict=False)
        ]
    model = AutoModel(
        [chain for chain, _, _ in decided], models[-1] if len(models) > len(records) else None
    )
    candidates = {
        record.name: listing for record, (_, _, listing) in zip(records, decided, strict=True)
    }
    diagnostics = replace(
        diagnostics,
        scores=[score for _, score, _ in decided],
        choices=diagnostics.choices | {"candidates": candidates},
    )
    del contests, fills, groups, entrants, fields, contest
    return model, model.apply(job, matrix), diagnostics
