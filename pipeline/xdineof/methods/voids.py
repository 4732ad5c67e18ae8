"""What follows a method where it has no data at all: empty images, unseen pixels and seasons."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from xdineof.conventions.times import nearest
from xdineof.cubes.fields import Apply, Static
from xdineof.cubes.outcome import Analysis, Diagnostics
from xdineof.cubes.plan import LOCAL_METHODS
from xdineof.cubes.record import EVERYTHING, Record
from xdineof.execution.job import Array, Job
from xdineof.methods import climatology
from xdineof.methods.outages import Outages
from xdineof.stages import unseen_pixels
from xdineof.stages.time_structure import clock_of
from xdineof_tasks.temporal import cycles

EACH_IMAGE_ALONE = ("projection", "oi")
LEADING_MODES = 3


def _with_unseen(variance: np.ndarray, unseen: np.ndarray, counts: np.ndarray) -> np.ndarray:
    # Each holds much of the other, and an update may see a pixel that the fit did not.
    return np.maximum(variance, unseen[:1] * (counts[:1] == 0))


def _has_cycles(record: Record, diagnostics: Diagnostics) -> bool:
    """The amplitudes tell, without a pass over the record."""
    if not (clock := clock_of(record)):
        return False
    clock = clock.at(record.census.per_image > 0)
    amplitudes = diagnostics.amplitudes[nearest(clock.days, diagnostics.days), :LEADING_MODES]
    return bool(cycles.find(amplitudes, clock)[0].any())


@dataclass(frozen=True)
class Voids:
    outages: Outages | None = None
    unseen: Array | None = None
    """(1, row, column): the error variance at the pixels that no image saw."""
    seasons: Array | None = None
    """The `climatology.uncertainty` of a fitted one."""

    @classmethod
    def fit(cls, job: Job, record: Record, analysis: Analysis, found: Diagnostics) -> "Voids":
        """The methods without a local OI have errors of their own in voids, but no cycles."""
        method = job.settings.method
        local = method in LOCAL_METHODS
        kriged = local or (method not in EACH_IMAGE_ALONE and _has_cycles(record, found))
        return cls(
            Outages.fit(job, record, analysis, local) if kriged else None,
            unseen_pixels.errors(job, record, analysis.noise, method == "auto") if local else None,
            climatology.uncertainty(job, record) if record.options.climatology == "fit" else None,
        )

    def apply(self, job: Job, record: Record, analysis: Analysis) -> Analysis:
        if self.outages and record.lacks_images():
            analysis = self.outages.apply(job, record, analysis)
        variance = analysis.variance
        if self.unseen is not None:
            maps = Static(self.unseen), Static(record.census.staged)
            variance = Apply(_with_unseen, variance, *maps)
            if job.settings.method == "dineofoi":  # Its EOFs have no loadings there.
                change = unseen_pixels.interpolation(job, record, analysis.estimate, self.unseen)
                analysis = replace(analysis, large=analysis.large + change)
        if self.seasons is not None:
            variance += climatology.variance(record, self.seasons)
        return analysis if variance is analysis.variance else analysis.with_variance(variance)


def with_context(record: Record) -> Record:
    """An empty image is made of the analyses around it, so those are wanted too."""
    return replace(record, wanted=EVERYTHING) if record.lacks_images() else record


def applied(
    job: Job, voids: Sequence[Voids], records: Sequence[Record], analyses: list[Analysis]
) -> list[Analysis]:
    """The model of an earlier version has no `voids`."""
    if not voids:
        return analyses
    with job.stage("voids"):
        each = zip(voids, records, analyses, strict=True)
        return [own.apply(job, record, analysis) for own, record, analysis in each]
