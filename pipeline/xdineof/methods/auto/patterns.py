"""A second analysis, from the local patterns of the first one's images, and its weight."""

from dataclasses import dataclass, replace

import numpy as np

from xdineof.cubes.fields import Field, patched
from xdineof.cubes.record import Record
from xdineof.execution.job import Array, Job
from xdineof.methods.auto.start import Start
from xdineof.methods.mean_background import SHARP
from xdineof.stages import local_patterns, tiles
from xdineof.stages.local import LocalModel
from xdineof.stages.local_patterns import LocalPatterns
from xdineof.stages.tiles import AtPoints, Probe
from xdineof_tasks import adjustment, blend

USUAL_WEIGHT, WEIGHT_SPREAD = 0.6, 0.2
"""Of the weight's prior. Validation sees the patterns of a rougher fill, and so underrates them."""
WORTH_KEEPING = 0.992
"""The share of the RMSE that the second analysis must reach, to pay for its time."""


@dataclass(frozen=True)
class Patterns:
    misfit: float
    """The variance that the patterns are expected to leave, over their own."""
    lasting: bool
    """Whether the local OI of what they leave looks at other images too."""
    weight: float = 0.0
    loss: float = 1.0
    """The factor on the error variance in an update, which reads few other images."""

    def trial(self, start: Start, fill: Field, local: LocalModel) -> AtPoints:
        sharp = start.backgrounds[SHARP]
        large = sharp + LocalPatterns.of(start.training, fill - sharp, start.step, self.misfit)
        return replace(local, lasting=self.lasting).trial(start.training, [large], rough=True)

    def surveyed(
        self, start: Start, fill: Field, local: LocalModel, survey: Probe, first: np.ndarray
    ) -> tuple["Patterns", np.ndarray]:
        """With its `loss`, and the misses of its blend with an analysis that has the `first`."""
        misses = first + self.weight * (survey(self.trial(start, fill, local)).misses[0] - first)
        loss = (first @ first) / (misses @ misses + 1e-12)
        return replace(self, loss=max(float(loss), 1.0)), misses

    def apply(
        self,
        job: Job,
        record: Record,
        first: tuple[Field, Field],
        sharp: Field,
        local: LocalModel,
        step: float,
        eofs: Array | None,
    ) -> tuple[Field, Field]:
        """The `first` analysis, as its large and small scales, blended with the second."""
        anomalies = patched(record.anomaly, first[0] + first[1]) - sharp
        found = LocalPatterns.of(record, anomalies, step, self.misfit, eofs)
        large = sharp + tiles.staged(job, record, found)
        small = replace(local, lasting=self.lasting).analyse(job, record, record.anomaly - large)
        rest = 1 - self.weight
        return first[0] * rest + large * self.weight, first[1] * rest + small * self.weight


CHOICES = Patterns(1.2, lasting=False), Patterns(4.0, lasting=True)
"""Patterns that are trusted stand in for the neighbouring images. Weaker ones only add to them."""


def fit(start: Start, fill: Field, local: LocalModel, misses: np.ndarray) -> Patterns | None:
    """`misses` are those of the first analysis's candidates, at the probe of `start`."""
    if not local_patterns.may_help(start.training, start.local.covariance):
        return None
    tried = start.probe.side_by_side([each.trial(start, fill, local) for each in CHOICES]).misses
    first, *others = blend.standardised(
        np.array([blend.blended(misses), *tried]), start.points.images
    )
    best, least = None, WORTH_KEEPING * np.linalg.norm(first)
    for choice, second in zip(CHOICES, others, strict=True):
        change = second - first
        (step,) = adjustment.steps(first + USUAL_WEIGHT * change, change[None], WEIGHT_SPREAD)
        weight = float(np.clip(USUAL_WEIGHT + step, 0, 1))
        if (left := np.linalg.norm(first + weight * change)) < least:
            best, least = replace(choice, weight=weight), left
    return best
