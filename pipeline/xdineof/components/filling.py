"""A model being applied to some images: what components read, and what they hand on."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from xdineof.components.blend import Background, Blend, Offer
from xdineof.components.fitting import Fitting, RunFit
from xdineof.components.means import MeanFields, Means
from xdineof.components.reduced.model import ReducedAnalysis
from xdineof.cubes.fields import Field
from xdineof.cubes.matrix import Matrix
from xdineof.cubes.outcome import Analysis
from xdineof.cubes.record import EVERYTHING, Record
from xdineof.execution.job import Job
from xdineof.stages.local import LocalModel

FEWEST_TO_ADAPT = 1000
"""With fewer observations than this, later images are analysed just as those of the fit were."""


@dataclass(frozen=True)
class VariableFit:
    """What the fit has left for one variable."""

    step: float
    """The usual time between the fit's images, in days. An update's few images may not show it."""
    means: Means | None = None
    blend: Blend | None = None
    states: dict[str, Any] = field(default_factory=dict)
    """The state of each component that takes part, by its name."""


@dataclass(eq=False)
class RunFill:
    """What belongs to all variables together."""

    job: Job
    states: Mapping[str, Any]
    """The states of the joint components, by their names."""
    fit: RunFit | None = None
    """The fit, if these are the images that it has just been made on."""
    variables: list["Filling"] = field(default_factory=list)
    reduced: ReducedAnalysis | None = None
    """The background, if it is a reduced-space analysis of all variables."""

    def matrix(self) -> Matrix:
        return Matrix.of([variable.observed for variable in self.variables])


class Filling:
    """Some images of one variable, on their way from observations to an `analysis`."""

    large: Field
    """The large scales. They start as the background."""
    analysis: Analysis
    """The component for the errors puts this together."""

    def __init__(self, run: RunFill, fitted: VariableFit, record: Record) -> None:
        self.run, self.job, self.fitted, self.states = run, run.job, fitted, fitted.states
        self.prepared = record
        """The record before any correction."""
        self.record = record
        """The record as the components so far have left it."""
        self.lacks_images = record.lacks_images()
        """Whether an image that is to be delivered has no observation."""
        if self.lacks_images:  # It will be made of the analyses around it, so those are wanted too.
            self.record = replace(record, wanted=EVERYTHING)
        self.wanted = self.record.wanted
        """The part of the small scales that later components or the result will read."""
        self.offers: dict[str, Offer] = {}
        self.small: Field | None = None
        self.local: LocalModel | None = None
        """The local OI that gave the small scales."""
        self.gap_factors = np.ones(len(record.days))
        """Factors on the error variance in each image's gaps."""
        self.added_variances: list[Field] = []
        """Error variances that components know of, and that validation has not seen."""
        self.large_scale_variance: Field | None = None
        """The error variance of the large scales alone, if a component has worked it out."""

    @property
    def fitting(self) -> Fitting | None:
        """The variable's fit, if these are the images that it has just been made on."""
        return self.run.fit.variables[self.run.variables.index(self)] if self.run.fit else None

    @property
    def is_new(self) -> bool:
        """Whether the model was fitted in an earlier run, and on other images."""
        return self.run.fit is None

    @property
    def adapts(self) -> bool:
        """Whether these images are new, and have observations enough to adapt the model to."""
        return self.is_new and bool(self.record.census.per_image.sum() >= FEWEST_TO_ADAPT)

    @property
    def observed(self) -> Record:
        """The record with the parts put back that corrections have taken out."""
        return replace(self.record, removed=self.prepared.removed)

    @cached_property
    def mean_fields(self) -> MeanFields:
        means, record = self.fitted.means, self.record
        assert means, "only a component that used the means in its fit may ask for them"
        with self.job.stage("means"):
            return means.fields(self.job, record, record.anomaly, self.fitted.step)

    @property
    def background(self) -> Background:
        return Background(self.record, self.offers, self.fitted.blend)

    def add_variance(self, variance: Field | None) -> None:
        if variance:
            self.added_variances.append(variance)

    def blend_offers(self) -> None:
        """Start the large scales from the offers of all backgrounds."""
        self.large = self.background.field()
        for offer in self.offers.values() if self.adapts else ():
            if share := offer.share_in_updates:
                self.large = self.large * (1 - share) + offer.field * share
