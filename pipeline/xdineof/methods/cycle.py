"""Each pixel's daily, tidal and yearly cycles, as its analysis shows them."""

from dataclasses import dataclass

import numpy as np

from xdineof.cubes.fields import Field, LowRank, LowRankVariance
from xdineof.cubes.matrix import Matrix
from xdineof.cubes.record import Record
from xdineof.execution.job import Array, Job
from xdineof.stages import decomposition
from xdineof_tasks.reduced import normal
from xdineof_tasks.temporal import cycles
from xdineof_tasks.temporal.cycles import Clock

LEAST_VARIANCE = 1e-3
"""A mixture of harmonics that varies less than this over the images cannot be fitted."""


@dataclass(frozen=True)
class Cycle:
    waves: np.ndarray
    """Some of `cycles.WAVES`."""
    gaps: np.ndarray
    """The parts of them that no image saw."""
    centre: np.ndarray
    rotation: np.ndarray
    """Turns the harmonics, less their `centre`, into uncorrelated series of unit variance."""
    maps: Array
    """(series, row, column)."""

    @classmethod
    def fit(
        cls, job: Job, record: Record, clock: Clock, estimate: Field, waves: np.ndarray
    ) -> "Cycle":
        seen = record.coverage > 0
        gaps = cycles.unseen(waves, clock.at(seen))
        weights = record.coverage / (record.coverage + 0.1 * np.median(record.coverage[seen]))
        weights /= weights.sum()
        harmonics = cycles.harmonics(waves, clock, gaps)
        centre = weights @ harmonics
        variances, vectors = np.linalg.eigh(np.cov(harmonics.T, aweights=weights, bias=True))
        kept = variances >= min(LEAST_VARIANCE, variances[-1])
        rotation = vectors[:, kept] / np.sqrt(variances[kept])
        trend = np.vander((clock.days - weights @ clock.days) / np.ptp(clock.days), 2)
        design, root = np.hstack([(harmonics - centre) @ rotation, trend]), np.sqrt(weights)
        solver = (np.linalg.pinv(design * root[:, None], 1e-4) * root)[:-2].astype(np.float32)
        (panel,) = Matrix.alone(record).panels_of([estimate])
        maps = decomposition.project(job, panel, solver.T, panel.block)
        return cls(waves, gaps, centre, rotation, maps)

    def series(self, clock: Clock) -> np.ndarray:
        """(image, series): the amplitudes of the `maps`."""
        return (cycles.harmonics(self.waves, clock, self.gaps) - self.centre) @ self.rotation

    def field(self, series: np.ndarray) -> Field:
        return LowRank(self.maps, series)

    def variance(self, job: Job, clock: Clock) -> Field:
        """Of its error, at hours and in seasons that no image saw."""
        each = normal.pack(np.eye(self.rotation.shape[1]))
        covariances = np.outer(cycles.doubt(clock, self.gaps), each).astype(np.float32)
        return LowRankVariance.of(job, self.maps, covariances)
