"""A fit under way: what components read of it, and what they leave for those after them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from xdineof.components.blend import Background, Blend
from xdineof.components.candidates import Candidates
from xdineof.components.reduced.fit import ReducedFit
from xdineof.components.reduced.sources import StoredEofs
from xdineof.components.validator import Validator
from xdineof.cubes.matrix import Matrix
from xdineof.cubes.outcome import Analysis, FittedEofs
from xdineof.cubes.record import Record
from xdineof.execution.job import Job
from xdineof.stages.local import LocalModel
from xdineof.stages.validation_tiles import FOR_ERRORS, ValidationTiles
from xdineof_tasks.ensembles.correlation_fit import CalibratedMisses
from xdineof_tasks.errors.calibration import Score


@dataclass(frozen=True, eq=False)
class TrialAnalysis:
    """The analysis so far without the validation points, to whose misses the errors are fitted."""

    background: Background
    local: LocalModel
    noise: float
    misses: np.ndarray
    """The misses at the points of `Fitting.error_tiles`."""


class AmplitudesAtPoints(NamedTuple):
    """What the uncertain amplitudes of a reduced-space analysis do at the validation points."""

    loadings: np.ndarray
    """The patterns there, as (mode, point)."""
    covariances: np.ndarray
    """The calibrated, packed covariance of each image's amplitudes."""
    variance: np.ndarray
    """The error variance that this causes at each point."""


@dataclass(eq=False)
class RunFit:
    """What belongs to all variables of a fit together."""

    job: Job
    stored_eofs: StoredEofs
    fit_backgrounds: Callable[[Sequence["Fitting"]], None]
    """Fits the method's backgrounds to those of the variables that have none yet."""
    variables: list["Fitting"] = field(default_factory=list)
    states: dict[str, Any] = field(default_factory=dict)
    """The states of the joint components, by their names."""
    choices: dict[str, Any] = field(default_factory=dict)
    """What components report of their choices, as JSON data."""
    reduced: ReducedFit | None = None
    """The fit of a background that is a reduced-space analysis of all variables."""
    eofs: FittedEofs | None = None
    """The EOFs of all variables together, if a component has fitted any."""

    def matrix(self) -> Matrix:
        return Matrix.of([variable.record for variable in self.variables])


class Fitting:
    """One variable's fit."""

    def __init__(self, run: RunFit, record: Record) -> None:
        self.run, self.job = run, run.job
        self.prepared = record
        """The record once it has been prepared, and before any correction."""
        self.validator = Validator(record.name)
        self.states: dict[str, Any] = {}
        """The states of the components so far, by their names."""
        self.gap_factors = np.ones(len(record.days))
        """Factors on the error variance in each image's gaps, which need no calibration."""
        self.eofs: FittedEofs | None = None
        self.blend: Blend | None = None
        self.score: Score | None = None
        self.calibrated_misses: CalibratedMisses | None = None
        """The points that the errors were calibrated on, if there were enough."""
        self.amplitudes_at_points: AmplitudesAtPoints | None = None
        self.analysis: Analysis | None = None
        """The analysis of all observations, which is there once the errors are fitted."""
        self.go_on_with(record)

    def go_on_with(self, record: Record) -> None:
        """Show all later components this record, in place of the present one."""
        self.candidates = Candidates(self.job, record)
        self.has_backgrounds = False

    @property
    def record(self) -> Record:
        return self.candidates.record

    @property
    def training(self) -> Record:
        """The record without the values at the validation points."""
        return self.candidates.training

    @property
    def observed(self) -> Record:
        """The record with the parts put back that corrections have taken out."""
        return replace(self.record, removed=self.prepared.removed)

    def rival(self, record: Record) -> "Fitting":
        """Return a fit of the backgrounds to another record of this variable, for comparison."""
        rival = Fitting(self.run, record)
        rival.validator = self.validator
        self.run.fit_backgrounds([rival])
        return rival

    def adopt(self, rival: "Fitting") -> None:
        """Go on with a rival's record and backgrounds."""
        self.candidates.discard_fill()
        kept = {name: s for name, s in self.states.items() if name not in self.candidates.offers}
        self.candidates, self.states, self.eofs = rival.candidates, kept | rival.states, rival.eofs

    def is_clear_gain(
        self, step: str, before: np.ndarray, after: np.ndarray, images: np.ndarray | None = None
    ) -> bool:
        """Ask the validator about misses at the candidates' points, or at others in `images`."""
        images = self.candidates.points.images if images is None else images
        return self.validator.is_clear_gain(step, before, after, images, self.record.scaling.scale)

    def report(self, key: str, value: Any) -> None:
        """Put JSON data into the result's `choices`, under this key and the variable's name."""
        self.run.choices.setdefault(key, {})[self.record.name] = value

    @property
    def background(self) -> Background:
        return Background(self.training, self.candidates.offers, self.blend)

    @cached_property
    def error_tiles(self) -> ValidationTiles:
        return ValidationTiles.of(self.job, self.record, FOR_ERRORS)

    @cached_property
    def trial(self) -> TrialAnalysis:
        """This is the background alone, until a component for the residuals sets another."""
        local, misses = self.candidates.local, self.error_tiles.read(self.background.field()).misses
        return TrialAnalysis(self.background, local, local.covariance.noise, misses[0])
