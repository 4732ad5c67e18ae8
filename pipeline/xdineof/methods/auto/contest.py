"""Fitting `auto`: candidates compete on the validation points."""

from dataclasses import dataclass, replace

import numpy as np

from xdineof.cubes.fields import Field, patched
from xdineof.cubes.matrix import Matrix, typical_step
from xdineof.cubes.outcome import Analysis, Diagnostics, Score
from xdineof.cubes.record import Record
from xdineof.execution.job import Job
from xdineof.methods.auto.eofs import fit_eofs
from xdineof.methods.auto.model import (
    FEW_MODES,
    JOINT,
    OWN,
    AutoModel,
    Backgrounds,
    Branch,
    Chain,
    Smoothed,
)
from xdineof.methods.mean_background import Means
from xdineof.methods.reduced_model import ReducedModel
from xdineof.stages import error_map, local, means, windows
from xdineof.stages.tiles import Probe
from xdineof_tasks import blend

SOME_MODES = 10
SPREAD_EXPONENT = 0.4
MOST_ROUNDS = 6
WORTH_A_ROUND = 0.93
"""EOFs that cut the RMSE below this share of their fill's would gain from a better fill."""


@dataclass(frozen=True, eq=False)
class _Entry:
    branch: Branch
    misses: np.ndarray

    @property
    def rmse(self) -> float:
        return float(np.sqrt(np.sum(self.misses**2, dtype=float) / max(len(self.misses), 1)))


@dataclass(frozen=True, eq=False)
class _Eofs:
    model: ReducedModel
    smoothed: list[Smoothed]
    diagnostics: Diagnostics

    @classmethod
    def of(cls, job: Job, matrix: Matrix, fills: list[Field], noise: list[float]) -> "_Eofs":
        with job.stage("fit EOFs"):
            model, estimate, diagnostics = fit_eofs(job, matrix, fills, noise)
        return cls(model, Smoothed.of(model, matrix, estimate), diagnostics)


def _best(entries: list[_Entry]) -> _Entry:
    return min(entries, key=lambda entry: entry.rmse)


def _blended(entries: list[_Entry]) -> np.ndarray:
    misses = np.array([entry.misses for entry in entries])
    return blend.weights(misses) @ misses


class _Candidates:
    """The candidates for one variable."""

    def __init__(self, job: Job, record: Record) -> None:
        self.job, self.record, self.training = job, record, record.training()
        self.step = typical_step(record.days)
        with job.stage("validate"):
            self.probe = Probe(job, record)
            self.means = Means.fit(job, self.training)
            self.backgrounds = Backgrounds(self.means.fields(job, self.training, self.step), {})
            self.entries = [
                self._enter(self.backgrounds, name, 0) for name in self.backgrounds.means
            ]
        self.noise = _best(self.entries).branch.local.covariance.noise
        self.fill = self._fill(_best(self.entries))
        self.eofs = self._rounds()

    def _enter(self, backgrounds: Backgrounds, name: str, modes: int) -> _Entry:
        job, training = self.job, self.training
        background, spread = backgrounds.field(name, modes), None
        # What many modes leave varies much from place to place, and the local OI should know.
        if modes > FEW_MODES:
            relative, _ = means.relative_variance(job, training, training.anomaly - background)
            spread = means.shared(job, training, relative**SPREAD_EXPONENT)
        model = local.calibrate(job, training, training.anomaly - background, spread)
        return _Entry(Branch(name, modes, model), model.misses(self.probe, training, background))

    def _enter_eofs(self, name: str, found: Smoothed) -> tuple[Backgrounds, list[_Entry]]:
        backgrounds = replace(self.backgrounds, eofs=self.backgrounds.eofs | {name: found})
        most = found.amplitudes.shape[1]
        counts = [modes for modes in (FEW_MODES, SOME_MODES) if 1.5 * modes <= most] + [most]
        with self.job.stage("validate"):
            return backgrounds, [self._enter(backgrounds, name, modes) for modes in counts]

    def _fill(self, entry: _Entry) -> Field:
        with self.job.stage("first fill"):
            large, small = self.backgrounds.blend(self.job, self.training, [entry.branch])
        # The local OI takes a changing pixel-scale pattern for noise, so observations stay in.
        return patched(self.training.anomaly, large + small)

    def _rounds(self) -> _Eofs:
        plain, kept = self.entries, None
        for remaining in reversed(range(MOST_ROUNDS)):
            last = _best(self.entries).rmse
            eofs = _Eofs.of(self.job, Matrix.alone(self.record), [self.fill], [self.noise])
            backgrounds, entries = self._enter_eofs(OWN, eofs.smoothed[0])
            if kept and _best(entries).rmse >= last:
                break
            kept, self.backgrounds, self.entries = eofs, backgrounds, plain + entries
            if not remaining or _best(entries).rmse >= WORTH_A_ROUND * last:
                break
            self.fill = self._fill(_best(entries))
        assert kept
        return kept

    def enter_joint(self, found: Smoothed) -> None:
        """Other variables get a say only if they clearly help: chance alone helps a little."""
        backgrounds, entries = self._enter_eofs(JOINT, found)
        if blend.clearly_better(_blended(self.entries + entries), _blended(self.entries)):
            self.backgrounds, self.entries = backgrounds, self.entries + entries

    def decide(self) -> tuple[Chain, Score, list[dict]]:
        misses = np.array([entry.misses for entry in self.entries])
        weights = blend.weights(misses)
        weighed = list(zip(self.entries, weights.tolist(), strict=True))
        chosen = [replace(entry.branch, weight=weight) for entry, weight in weighed if weight]
        noise = min(self.noise, max(branch.local.covariance.noise for branch in chosen) * 1.5)
        # The variogram takes some noise for signal, and differences take some signal for noise.
        rough = windows.noise_variance(self.job, self.training)
        noise = (
            float(np.sqrt(noise * np.clip(rough, noise, 4 * noise)))
            if np.isfinite(rough)
            else noise
        )
        error, score = error_map.calibrate(
            self.job,
            self.training,
            self.probe,
            self.backgrounds.coarse(),
            self.backgrounds.variance(self.job, chosen),
            noise,
            weights @ misses,
        )
        scale = self.record.scaling.scale
        listing = [
            {
                "background": e.branch.background,
                "modes": e.branch.modes,
                "rmse": e.rmse * scale,
                "weight": weight,
            }
            for e, weight in weighed
        ]
        return Chain(self.means, self.step, self.eofs.model, chosen, error), score, listing


def _choose(job: Job, matrix: Matrix) -> tuple[AutoModel, Diagnostics]:
    contests = [_Candidates(job, record) for record in matrix.records]
    joint = None
    if len(matrix.members) > 1:
        joint = _Eofs.of(job, matrix, [c.fill for c in contests], [c.noise for c in contests])
        for contest, found in zip(contests, joint.smoothed, strict=True):
            contest.enter_joint(found)
    with job.stage("calibrate"):
        chains, scores, listings = zip(*(contest.decide() for contest in contests), strict=True)
    shown = (joint or contests[0].eofs).diagnostics
    candidates = {record.name: own for record, own in zip(matrix.records, listings, strict=True)}
    diagnostics = replace(
        shown, scores=list(scores), choices=shown.choices | {"candidates": candidates}
    )
    return AutoModel(list(chains), joint.model if joint else None), diagnostics


def fit(job: Job, matrix: Matrix) -> tuple[AutoModel, list[Analysis], Diagnostics]:
    model, diagnostics = _choose(job, matrix)
    return model, model.apply(job, matrix, new=False), diagnostics
