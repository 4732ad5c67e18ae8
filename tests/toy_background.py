"""A background such as a contributor might add: a map that changes its sign from day to day."""

from dataclasses import dataclass

import numpy as np

from xdineof.components.blend import Offer
from xdineof.components.component import Component
from xdineof.cubes.fields import PerImage, Static
from xdineof.execution.job import Array
from xdineof.stages import means


@dataclass(frozen=True)
class Swing:
    map: Array


def _signs(record):
    return PerImage((-1.0) ** np.round(record.days))


def _pixel_mean(sums, near):
    return sums[0] / np.maximum(sums[1], 1)


class AlternateDays(Component[Swing]):
    name = "alternate_days"
    stores = Swing

    def fit(self, variable):
        job, training, candidates = variable.job, variable.training, variable.candidates
        smooth, signs = candidates.mean_fields.smooth, _signs(training)
        sums = means.per_pixel(job, training, (training.anomaly - smooth) * signs)[0]
        swing = Swing(means.Smoothing(1.0, False, finish=_pixel_mean).apply(job, sums))
        candidates.enter(self.name, Offer(smooth + Static(swing.map) * signs))
        return swing

    def apply(self, swing, variable):
        field = variable.mean_fields.smooth + Static(swing.map) * _signs(variable.record)
        variable.offers[self.name] = Offer(field)
