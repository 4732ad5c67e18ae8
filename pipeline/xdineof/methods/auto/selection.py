"""Fitting `auto`: the validation points weigh the candidate backgrounds."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial

import numpy as np

from xdineof.cubes.fields import Field, patched
from xdineof.cubes.lattice import Lattice
from xdineof.cubes.matrix import Matrix
from xdineof.cubes.outcome import Analysis, Diagnostics, Score
from xdineof.cubes.record import Record
from xdineof.cubes.tiles import Mosaic
from xdineof.execution.job import Job
from xdineof.methods.auto import patterns, relations
from xdineof.methods.auto.eofs import fit_eofs, judged_images
from xdineof.methods.auto.model import (
    FEW_MODES,
    JOINT,
    OWN,
    AutoModel,
    Backgrounds,
    Blend,
    Candidate,
    Smoothed,
    VariableModel,
)
from xdineof.methods.auto.relations import Found
from xdineof.methods.auto.start import Start
from xdineof.methods.mean_background import SHARP, SMOOTH
from xdineof.methods.reduced_model import ReducedModel
from xdineof.stages import calibration, covariances, tuning, windows
from xdineof.stages.local import LocalModel
from xdineof.stages.tiles import Probe
from xdineof_tasks import blend

PLAIN = Candidate(SMOOTH, 0), Candidate(SHARP, 0)
"""The first entries of every selection."""
SOME_MODES = 10
MOST_ROUNDS = 6
WORTH_A_ROUND = 0.93
"""EOFs that cut the RMSE below this share of their fill's would gain from a better fill."""
OUTGROWN = 0.75
"""EOFs that cut it below this share of the means' leave residuals that need their own local OI."""
WIDER_POINTS = 10_000
"""A region with this many validation points gives its own misses and the wider ones equal weight.
Weights that follow a few clouds add structure of their own to the background, so it takes many."""


@dataclass(frozen=True, eq=False)
class _Entry:
    candidate: Candidate
    misses: np.ndarray

    @property
    def rmse(self) -> float:
        return float(np.sqrt(np.sum(self.misses**2, dtype=float) / max(len(self.misses), 1)))


@dataclass(frozen=True, eq=False)
class _Eofs:
    model: ReducedModel
    smoothed: list[Smoothed]
    diagnostics: Diagnostics
    judged: np.ndarray

    @classmethod
    def of(
        cls,
        job: Job,
        matrix: Matrix,
        fills: list[Field],
        noise: list[float],
        earlier: "_Eofs | None" = None,
    ) -> "_Eofs":
        """`earlier` EOFs of the same matrix save a pass."""
        with job.stage("fit EOFs"):
            judged = earlier.judged if earlier else judged_images(job, matrix)
            model, estimate, diagnostics = fit_eofs(job, matrix, fills, noise, judged)
        return cls(model, Smoothed.of(model, matrix, estimate), diagnostics, judged)


def _best(entries: list[_Entry]) -> _Entry:
    return min(entries, key=lambda entry: entry.rmse)


def _misses(entries: list[_Entry]) -> np.ndarray:
    return np.array([entry.misses for entry in entries])


class _Selection:
    """The candidates for one variable.

    All are judged with one local OI, so the misses of a blend are the blend of their misses.
    """

    def __init__(self, job: Job, start: Start, found: Found | None = None) -> None:
        """`start` is of what remains of the variable, once the relations `found` are taken out."""
        self.relations = found.relations if found else []
        self.losses = found.explained.losses if found else np.ones(len(start.record.days))
        self.job, self.start, self.record, self.training = job, start, start.record, start.training
        self.local, self.probe, self.points = start.local, start.probe, start.points
        self.noise = self.local.covariance.noise
        self.backgrounds = Backgrounds(start.backgrounds, {})
        self.entries = list(map(_Entry, PLAIN, self.points.misses))
        self._patches: Mosaic | None = None
        self.fill = self._fill(_best(self.entries))
        self.eofs = self._rounds()

    def _enter(self, backgrounds: Backgrounds, candidates: list[Candidate]) -> list[_Entry]:
        fields = [backgrounds.field(candidate) for candidate in candidates]
        self.points = self.local.at_points(self.probe, self.training, fields, rough=True)
        return list(map(_Entry, candidates, self.points.misses))

    def _enter_eofs(self, name: str, found: Smoothed) -> tuple[Backgrounds, list[_Entry]]:
        backgrounds = replace(self.backgrounds, eofs=self.backgrounds.eofs | {name: found})
        most = found.amplitudes.shape[1]
        counts = [modes for modes in (FEW_MODES, SOME_MODES) if 1.5 * modes <= most] + [most]
        with self.job.stage("validate"):
            return backgrounds, self._enter(backgrounds, [Candidate(name, n) for n in counts])

    def _fill(self, entry: _Entry) -> Field:
        training, large = self.training, self.backgrounds.field(entry.candidate)
        self.discard_fill()
        with self.job.stage("first fill"):
            residual = training.anomaly - large
            self._patches = self.local.analyse(self.job, training, residual, rough=True)
        # The local OI takes a changing pixel-scale pattern for noise, so observations stay in.
        return patched(training.anomaly, large + self._patches)

    def discard_fill(self) -> None:
        if self._patches:
            self.job.discard(self._patches.patches)

    def _rounds(self) -> _Eofs:
        kept, matrix = None, Matrix.alone(self.record)
        for remaining in reversed(range(MOST_ROUNDS)):
            plain, last = self.entries[: len(PLAIN)], _best(self.entries).rmse
            eofs = _Eofs.of(self.job, matrix, [self.fill], [self.noise], kept)
            backgrounds, entries = self._enter_eofs(OWN, eofs.smoothed[0])
            if kept and _best(entries).rmse >= last:
                break
            kept, self.backgrounds, self.entries = eofs, backgrounds, plain + entries
            if not remaining or _best(entries).rmse >= WORTH_A_ROUND * last:
                break
            if _best(entries).rmse < OUTGROWN * _best(plain).rmse:
                self._refit_local(_best(entries))
            self.fill = self._fill(_best(self.entries[len(PLAIN) :]))
        assert kept
        return kept

    def _refit_local(self, best: _Entry) -> None:
        """What the means leave of a changing pixel-scale pattern passed for noise until now."""
        training, candidates = self.training, [entry.candidate for entry in self.entries]
        residual = training.anomaly - self.backgrounds.field(best.candidate)
        with self.job.stage("validate"):
            self.local = covariances.calibrate_regions(self.job, training, residual, self.local)
            self.entries = self._enter(self.backgrounds, candidates)

    def enter_joint(self, found: Smoothed) -> None:
        """Other variables get a say only if they clearly help: chance alone helps a little."""
        backgrounds, entries = self._enter_eofs(JOINT, found)
        misses = _misses(self.entries + entries)
        if blend.clearly_better(blend.blended(misses), blend.blended(misses[: len(self.entries)])):
            self.backgrounds, self.entries = backgrounds, self.entries + entries

    @property
    def rmse(self) -> float:
        return self.start.rmse(blend.blended(_misses(self.entries)))

    def _tuned(self) -> LocalModel:
        if not self.local.regional:  # The user has set the covariance, or there is little to go by.
            return self.local
        smooth, misses = self.backgrounds.means[SMOOTH], self.entries[0].misses
        return tuning.tuned(self.local, self.probe, self.training, smooth, misses)

    def _weights(self, lattice: Lattice) -> tuple[np.ndarray, np.ndarray]:
        """Each candidate's weight at every node, and over the whole domain."""
        images, pixels = self.points.images, self.points.pixels
        groups = lattice.groups(images, pixels)
        misses = blend.standardised(_misses(self.entries), groups)
        sums = lattice.at_points(images, pixels).sums(
            np.vstack([blend.products(misses), np.ones(len(images))])
        )
        pooled = lattice.pooled(sums[:-1], sums[-1], WIDER_POINTS)
        weights = self.job.step(partial(np.apply_along_axis, blend.weights, 0, pooled))
        counts = sums[-1] + 1e-9
        return weights, np.tensordot(weights, counts, 3) / counts.sum()

    def _blend(self) -> tuple[Blend, list[dict]]:
        """The blend, and all candidates as JSON data."""
        lattice = Lattice.of(self.record, covariances.REGION_PIXELS)
        weights, overall = self._weights(lattice)
        weighed = [
            replace(entry.candidate, weight=weight)
            for entry, weight in zip(self.entries, overall.tolist(), strict=True)
        ]
        listing = [
            asdict(candidate) | {"rmse": entry.rmse * self.record.scaling.scale}
            for candidate, entry in zip(weighed, self.entries, strict=True)
        ]
        chosen = [candidate for candidate in weighed if candidate.weight]
        return Blend(chosen, lattice.keep(self.job, weights[overall > 0])), listing

    def decide(self) -> tuple[VariableModel, Score, list[dict]]:
        job, training = self.job, self.training
        mixture, listing = self._blend()
        background = self.backgrounds.blended(training, mixture)
        # EOFs fit their own observations better than the gaps, so their residuals alone would
        # give too small a covariance. That of the means keeps a share.
        local = covariances.calibrate_regions(
            job, training, training.anomaly - background, self._tuned()
        )
        noise = self.noise
        # The variogram takes some noise for signal, and differences take some signal for noise.
        if np.isfinite(rough := windows.noise_variance(job, training)):
            noise = float(np.sqrt(noise * np.clip(rough, noise, 4 * noise)))
        survey = Probe.survey(job, self.record)
        points = local.at_points(survey, training, [background])
        misses = points.misses[0]
        if second := patterns.fit(self.start, self.fill, local, _misses(self.entries)):
            second, misses = second.surveyed(self.start, self.fill, local, survey, misses)
        self.discard_fill()
        parts = survey, self.backgrounds.coarse(), self.backgrounds.variance(job, mixture), local
        losses = self.losses[points.images]
        error, score = calibration.calibrate(job, training, *parts, noise, misses, losses)
        error = calibration.with_observed_cells(error, training, *parts)
        model = VariableModel(
            self.start.means,
            self.start.step,
            self.eofs.model,
            mixture,
            local,
            error,
            self.relations,
            second,
            self.start.robust,
        )
        return model, score, listing


def _with_other_fields(
    job: Job, plain: _Selection, trainings: Sequence[Record], index: int
) -> tuple[_Selection, list[dict]]:
    """The better of `plain` and a selection with other fields taken out, and each field's gain.

    A field that helps the means may still harm the EOFs, to which its own errors are noise.
    """
    with job.stage("covariates"):
        given = relations.offered(job, plain.record, trainings, index)
        found, gains = relations.fit(job, plain.start, given)
    if not found:
        return plain, gains
    rest = found.explained.remainder(plain.record)
    helped = _Selection(job, Start.of(job, rest, plain.start.robust), found)
    if helped.rmse < plain.rmse:
        plain.discard_fill()
        return helped, gains
    helped.discard_fill()
    lost = {"used": False, "rmse_without": plain.rmse, "rmse_with": helped.rmse}
    return plain, [own | lost if own["used"] else own for own in gains]


def _choose(job: Job, matrix: Matrix) -> tuple[AutoModel, Diagnostics]:
    each = [_Selection(job, Start.of(job, record).tamed(job)) for record in matrix.records]
    matrix = Matrix.of([own.record for own in each])
    joint = None
    if len(matrix.members) > 1:
        joint = _Eofs.of(job, matrix, [own.fill for own in each], [own.noise for own in each])
        for own, found in zip(each, joint.smoothed, strict=True):
            own.enter_joint(found)
    gains, trainings = {}, [own.training for own in each]
    for index, own in enumerate(each):
        if own.record.covariates or len(each) > 1:
            each[index], gains[own.record.name] = _with_other_fields(job, own, trainings, index)
    with job.stage("calibrate"):
        models, scores, listings = zip(*(own.decide() for own in each), strict=True)
    shown = (joint or each[0].eofs).diagnostics
    candidates = {record.name: own for record, own in zip(matrix.records, listings, strict=True)}
    choices = shown.choices | {"candidates": candidates}
    choices["local_patterns"] = {
        record.name: own.patterns.weight if own.patterns else 0.0
        for record, own in zip(matrix.records, models, strict=True)
    }
    if gains:
        choices["covariates"] = gains
    diagnostics = replace(shown, scores=list(scores), choices=choices)
    return AutoModel(list(models), joint.model if joint else None), diagnostics


def fit(job: Job, matrix: Matrix) -> tuple[AutoModel, list[Analysis], Diagnostics]:
    model, diagnostics = _choose(job, matrix)
    return model, model.apply(job, matrix, new=False), diagnostics
