"""Taking a seasonal cycle out before the analysis, to be put back after it."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xdineof.components.component import Component
from xdineof.components.filling import Filling
from xdineof.components.fitting import Fitting
from xdineof.conventions.references import is_map
from xdineof.cubes.fields import Apply, Field, LowRank, PerImage, Reindexed, Stored
from xdineof.cubes.matrix import Matrix
from xdineof.cubes.record import Record, Scaling
from xdineof.cubes.regions import Region, regions
from xdineof.errors import InputError
from xdineof.execution.job import Array, Job
from xdineof.reading import Lazy, open_cycle
from xdineof.stages import intake, loadings, means
from xdineof_tasks.reduced.regression import Regression
from xdineof_tasks.temporal import climatology
from xdineof_tasks.temporal.climatology import HARMONICS, harmonics

LONGEST_GAP = 0.3
"""Harmonics run wild in a part of the year that has no data and is longer than this share of it."""


@dataclass(frozen=True)
class SeasonalCycle:
    """The cycle is in the units that the variable was staged in."""

    maps: Array
    """Each pixel's harmonic coefficients, or the slices that were supplied."""
    phases: np.ndarray | None
    """For supplied slices, the share of the year at which each applies."""
    common: np.ndarray
    """The harmonic coefficients that all pixels share."""
    spread: float = 1.0
    """The standard deviation of what the cycle leaves."""

    def _field(self, record: Record) -> Field:
        phase = record.time.year_phase()
        shared = PerImage(harmonics(phase) @ self.common)
        if self.phases is None:
            return LowRank(self.maps, harmonics(phase)) + shared
        count = len(self.phases)
        around = np.concatenate([self.phases[-1:] - 1, self.phases, self.phases[:1] + 1])
        place = np.interp(phase, around, np.arange(-1, count + 1))
        before, after = (
            Reindexed(Stored(self.maps), (np.floor(place).astype(int) + i) % count) for i in (0, 1)
        )
        return before * PerImage(1 - place % 1) + after * PerImage(place % 1) + shared

    def taken_out_of(self, record: Record) -> Record:
        """Return the record without the cycle, and scaled so that the rest has unit variance."""
        scaling = replace(record.scaling, scale=record.scaling.scale * self.spread)
        return replace(record, scaling=scaling).taking_out(self._field(record) * (1 / self.spread))


def _fitted(job: Job, training: Record) -> SeasonalCycle:
    phase = training.time.year_phase()
    total, weight = means.per_image(job, training, training.anomaly)
    seen = np.sort(phase[weight > 0])
    if np.diff(seen, append=seen[0] + 1).max() > LONGEST_GAP:
        raise InputError(
            f"{training.name} does not cover all seasons, so no climatology can be fitted; "
            "supply one as FILE#VAR, or leave --climatology out"
        )
    of_domain = climatology.domain_cycle(phase, total / np.maximum(weight, 1e-18), weight)
    # A pixel that chased what the harmonics miss everywhere would swing where it is not seen.
    (panel,) = Matrix.alone(training).panels_of([training.anomaly - PerImage(of_domain)])
    ridge = climatology.ridge(training.census.per_image.sum() / np.count_nonzero(training.domain))
    basis = loadings.regress(job, panel, Regression(harmonics(phase), ridge, 0.0))
    return SeasonalCycle(basis.patterns, None, climatology.coefficients(phase, of_domain, weight))


def _copy(source: Lazy, scaling: Scaling, counts: Array, target: Array, region: Region) -> int:
    """Stage a part of a supplied climatology, and count the values that it lacks over the sea."""
    with np.errstate(invalid="ignore", divide="ignore"):
        values = scaling.forward(source[region])
    known = np.isfinite(values)
    target[region] = np.where(known, values, 0)
    return int(np.count_nonzero(~known & (counts[:, region[1], region[2]] >= 0)))


def _supplied(job: Job, record: Record, reference: str) -> SeasonalCycle:
    if not is_map(reference):
        raise InputError(f"--climatology is fit or FILE#VAR, not {reference!r}")
    source, phases = open_cycle(reference, record.grid, job.settings.storage_options)
    layout = record.layout
    shape, chunks = (len(phases), *layout.shape[1:]), (12, *layout.chunks[1:])
    maps = job.array(shape, chunks)
    copy = partial(_copy, source, record.scaling, record.census.staged, maps)
    if missing := sum(job.stage_from(reference, copy, regions(shape, chunks))):
        raise InputError(
            f"the climatology lacks {missing} values over the domain of {record.name}; "
            "complete it, or leave those cells out with --mask"
        )
    return SeasonalCycle(maps, phases, np.zeros(1 + 2 * HARMONICS))


def _standardising(job: Job, training: Record, cycle: SeasonalCycle) -> SeasonalCycle:
    """Let the cycle leave zero mean and, unless the user has set a scale, unit variance."""
    left = cycle.taken_out_of(training).anomaly
    (total, weight), (squares, _) = (
        means.per_image(job, training, field).sum(axis=1)
        for field in (left, Apply(np.square, left))
    )
    mean, spread = intake.mean_and_std(np.array([weight, total, squares]))
    return replace(
        cycle,
        common=cycle.common + mean * np.eye(len(cycle.common))[0],
        spread=1.0 if training.options.scale else intake.rounded(max(spread, 1e-4)),
    )


class Climatology(Component[SeasonalCycle]):
    """It takes part if the variable's `climatology` is set."""

    name = "climatology"
    stores = SeasonalCycle

    def fit(self, variable: Fitting) -> SeasonalCycle | None:
        job, record, training = variable.job, variable.record, variable.training
        if not (choice := record.options.climatology):
            return None
        with job.stage("climatology"):
            cycle = _fitted(job, training) if choice == "fit" else _supplied(job, record, choice)
            cycle = _standardising(job, training, cycle)
        variable.go_on_with(cycle.taken_out_of(record))
        return cycle

    def apply(self, cycle: SeasonalCycle, variable: Filling) -> None:
        variable.record = cycle.taken_out_of(variable.record)
