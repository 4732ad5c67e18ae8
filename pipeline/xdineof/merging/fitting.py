"""The passes over the staged scenes that find each source's biases, noise and correction."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from xdineof.execution.job import Job
from xdineof.merging import intake
from xdineof.merging.grids import Crop
from xdineof.merging.intake import StagedScene
from xdineof.storage.locations import Location
from xdineof_tasks.merging import corrections
from xdineof_tasks.merging.calibration import Calibration, SlowFields, calibrate
from xdineof_tasks.merging.combining import Combiner
from xdineof_tasks.merging.overlaps import Boxes, StepSummary, summarise
from xdineof_tasks.merging.scenes import Scene

log = logging.getLogger(__name__)

MOST_TRIALS = 200
"""Corrections are tried on so many time steps at most. Later ones replace the earliest."""


@dataclass(frozen=True, eq=False)
class Staging:
    """Where the scenes lie, and how they come onto the result's grid."""

    folder: Location
    crop: Crop | None

    def load(self, wanted: Sequence[StagedScene]) -> list[Scene]:
        scenes = intake.load(self.folder, wanted)
        if self.crop:
            scenes = [scene._replace(cells=self.crop(scene.cells)) for scene in scenes]
        return [scene for scene in scenes if len(scene.cells.values)]


@dataclass(frozen=True, eq=False)
class Findings:
    """All that has been learnt of the sources. A store keeps it, and each run adds to it."""

    steps: np.ndarray
    """The time steps that have observations, ascending."""
    summaries: StepSummary
    trial_steps: np.ndarray
    trials: np.ndarray
    """(trial step, source, ...)."""

    @classmethod
    def none(cls, sources: int, boxes: Boxes) -> Self:
        steps, trials = np.zeros(0, np.int64), np.zeros((0, sources, *corrections.TRIAL_SHAPE))
        return cls(steps, StepSummary.empty(sources, boxes, 0), steps, trials)


@dataclass(frozen=True, eq=False)
class SourceModel:
    """The biases and corrections of all sources, and what they rest on."""

    findings: Findings
    calibration: Calibration
    combiner: Combiner
    step_days: float

    def slow_fields(self, step: int) -> SlowFields:
        return self.calibration.on(step * self.step_days)


def _summarise(staging: Staging, sources: int, boxes: Boxes, scenes: Sequence[StagedScene]) -> list:
    return list(summarise(staging.load(scenes), sources, boxes))


def _trial(
    staging: Staging,
    combiner: Combiner,
    source: int,
    item: tuple[Sequence[StagedScene], SlowFields],
) -> np.ndarray:
    scenes, slow = item
    return combiner.trial(staging.load(scenes), slow, source, scenes[0].step)


def _replaced(
    steps: np.ndarray, rows: np.ndarray, new_steps: list[int], new: np.ndarray
) -> np.ndarray:
    """Return a table with one row for each step, in order, where the new rows take precedence."""
    kept = ~np.isin(steps, new_steps)
    table = np.concatenate([rows[kept], np.reshape(new, (len(new_steps), *rows.shape[1:]))])
    return table[np.argsort(np.concatenate([steps[kept], new_steps]))].astype(rows.dtype)


def _with_summaries(
    job: Job,
    staging: Staging,
    earlier: Findings,
    by_step: Mapping[int, list[StagedScene]],
    boxes: Boxes,
) -> Findings:
    steps, sources = sorted(by_step), earlier.trials.shape[1]
    new = job.map(partial(_summarise, staging, sources, boxes), [by_step[step] for step in steps])
    tables = (
        _replaced(earlier.steps, rows, steps, np.array([summary[index] for summary in new]))
        for index, rows in enumerate(earlier.summaries)
    )
    every = np.union1d(earlier.steps, steps).astype(np.int64)
    return replace(earlier, steps=every, summaries=StepSummary(*tables))


def _with_room_for_trials(findings: Findings, steps: list[int]) -> tuple[Findings, list[int]]:
    """Choose among these steps those to try corrections on, and give each an empty row."""
    overlapping = set(findings.steps[findings.summaries.overlap.any(axis=(1, 2))].tolist())
    steps = [step for step in steps if step in overlapping]
    steps = steps[:: max(-(-len(steps) // MOST_TRIALS), 1)]
    kept = findings.trial_steps[~np.isin(findings.trial_steps, steps)]
    kept = kept[max(len(kept) + len(steps) - MOST_TRIALS, 0) :]
    rows = findings.trials[np.isin(findings.trial_steps, kept)]
    trials = _replaced(kept, rows, steps, np.zeros((len(steps), *rows.shape[1:])))
    every = np.union1d(kept, steps).astype(np.int64)
    return replace(findings, trial_steps=every, trials=trials), steps


def fit(
    job: Job,
    staging: Staging,
    by_step: Mapping[int, list[StagedScene]],
    earlier: Findings,
    boxes: Boxes,
    reference: int,
    step_days: float,
) -> SourceModel:
    """Add what these time steps show, each with all its scenes, and fit to the whole."""
    with job.stage("compare sources"):
        findings = _with_summaries(job, staging, earlier, by_step, boxes)
        calibration = calibrate(findings.summaries, findings.steps * step_days, reference, boxes)
    traits = calibration.traits
    findings, steps = _with_room_for_trials(findings, sorted(by_step))
    combiner, rows = Combiner(boxes, traits, {}), np.searchsorted(findings.trial_steps, steps)
    for source in (source for source in traits.order[1:] if traits.has_overlap[source]):
        items = [(by_step[step], calibration.on(step * step_days)) for step in steps]
        with job.stage("try corrections"):
            trials = job.map(partial(_trial, staging, combiner, source), items)
        findings.trials[rows, source] = np.reshape(trials, (-1, *corrections.TRIAL_SHAPE))
        chosen = {**combiner.chosen, source: corrections.choose(findings.trials[:, source])}
        combiner = replace(combiner, chosen=chosen)
    return SourceModel(findings, calibration, combiner, step_days)


def warn_of_sources(model: SourceModel, names: Sequence[str]) -> None:
    """Say which sources could not be corrected, and which were left out."""
    traits, is_seen = model.calibration.traits, model.findings.summaries.counts.sum(axis=(0, 2)) > 0
    reference = names[traits.order[0]]
    for source, name in enumerate(names):
        if not is_seen[source]:
            log.warning("Source %s has no usable value yet", name)
        elif source in model.combiner.chosen and model.combiner.chosen[source].is_noise:
            log.warning("Source %s shows nothing of what the others do, and is left out", name)
        elif is_seen.sum() > 1 and not traits.has_overlap[source]:
            log.warning("Source %s overlaps no other, and is used uncorrected", name)
        elif traits.has_overlap[source] and not traits.is_tied[source]:
            log.warning("No overlap ties source %s to the reference %s", name, reference)
