"""The plainest analysis of a variable, means plus local OI, which all else has to beat."""

from dataclasses import dataclass

import numpy as np

from xdineof.cubes.fields import Field
from xdineof.cubes.record import Record
from xdineof.execution.job import Job
from xdineof.methods.mean_background import SHARP, SMOOTH, Means
from xdineof.stages import covariances, wild
from xdineof.stages.compare import Points
from xdineof.stages.local import LocalModel
from xdineof.stages.tiles import Probe
from xdineof_tasks import blend

WORTH_A_SEARCH = 0.997
"""The share of the RMSE that leaving out wild values must reach, to pay for finding them."""


@dataclass(frozen=True, eq=False)
class Start:
    record: Record
    training: Record
    step: float
    means: Means
    backgrounds: dict[str, Field]
    local: LocalModel
    probe: Probe
    points: Points
    """With the smooth means as background, and with the pixel means."""
    robust: bool
    """Whether wild values have been left out of the record."""

    @classmethod
    def of(cls, job: Job, record: Record, robust: bool = False) -> "Start":
        training, step = record.training(), record.step
        with job.stage("means"):
            means = Means.fit(job, training)
            fields = means.fields(job, training, step)
        with job.stage("validate"):
            local = covariances.calibrate_regions(job, training, training.anomaly - fields[SMOOTH])
            probe = Probe.of(job, record)
            points = local.at_points(probe, training, [fields[SMOOTH], fields[SHARP]], rough=True)
        return cls(record, training, step, means, fields, local, probe, points, robust)

    def tamed(self, job: Job) -> "Start":
        """Itself, or a new start without the wild values if validation shows that they pull it."""
        if not self._is_pulled(job):
            return self
        with job.stage("wild values"):
            record = wild.removed(job, self.record)
        return self.of(job, record, robust=True)

    def _is_pulled(self, job: Job) -> bool:
        with job.stage("validate"):
            if not wild.are_common(job, self.training):
                return False
            tamed, smooth = wild.on_trial(self.training), self.backgrounds[SMOOTH]
            tried = self.local.at_points(self.probe, tamed, [smooth], rough=True).misses[0]
        both = blend.standardised(np.array([tried, self.points.misses[0]]), self.points.images)
        return blend.clearly_better(both[0], both[1], WORTH_A_SEARCH)

    def rmse(self, misses: np.ndarray) -> float:
        """In the variable's units."""
        square = np.sum(misses**2, dtype=float) / max(len(misses), 1)
        return float(np.sqrt(square)) * self.record.scaling.scale
