"""A background for each image from the detail of the record's other images."""

from dataclasses import dataclass

import numpy as np

from xdineof.cubes.fields import Field
from xdineof.cubes.geometry import Geometry
from xdineof.cubes.record import Record
from xdineof.cubes.regions import Region, extent, indices_of, read_at
from xdineof.execution.job import Array
from xdineof_tasks.local.covariance import Covariance, temporal_terms
from xdineof_tasks.local_patterns import combine

MOST_IMAGES, FEWEST_IMAGES = 80, 12
"""The cost for each cell grows with the square of the first."""
HALF_WEIGHT_STEPS = 20
DETAIL_PIXELS = 6
MOST_PERSISTENCE = 0.55
"""Where detail is this well correlated from one image to the next, the local OI has it already."""


def may_help(record: Record, covariance: Covariance) -> bool:
    if np.count_nonzero(record.coverage) <= FEWEST_IMAGES:
        return False
    lengths = np.sqrt(covariance.lengths.prod(axis=1))
    detail = lengths < DETAIL_PIXELS * Geometry(record.series.grid).pixel
    changing = covariance.changing()[detail].sum(axis=0)
    persistence = temporal_terms(covariance.time_terms, np.array(record.step))
    return bool(changing @ persistence < MOST_PERSISTENCE * changing.sum())


@dataclass(frozen=True, eq=False)
class LocalPatterns(Field):
    """Fitted within whatever region is read, so it is read by tiles."""

    anomalies: Field
    """Of a complete fill."""
    observed: Field
    counts: Array
    days: np.ndarray
    coverage: np.ndarray
    step: float
    misfit: float
    eofs: Array | None
    """Patterns that stand in for the images that an update does not read."""

    @classmethod
    def of(
        cls, record: Record, anomalies: Field, step: float, misfit: float, eofs: Array = None
    ) -> "LocalPatterns":
        counts, days = record.census.staged, record.days
        return cls(anomalies, record.anomaly, counts, days, record.coverage, step, misfit, eofs)

    def read(self, region: Region) -> np.ndarray:
        times, rows, columns = map(indices_of, region)
        steps = abs(self.days[times, None] - self.days) / self.step
        priors = self.coverage / (1 + steps / HALF_WEIGHT_STEPS) * (steps > 0)
        chosen = np.sort(np.argsort(-priors.mean(axis=0), kind="stable")[:MOST_IMAGES])
        chosen = chosen[priors[:, chosen].any(axis=0)]
        if not len(chosen):
            return np.zeros(extent(region), np.float32)
        others = read_at(self.anomalies.read, chosen, rows, columns)
        priors = priors[:, chosen] / (priors[:, chosen].sum(axis=1, keepdims=True) + 1e-30)
        if self.eofs is not None:
            eofs = self.eofs[:, region[1], region[2]]
            others = np.concatenate([others, eofs])
            priors = np.hstack([priors, np.ones((len(times), len(eofs)))]) / 2
        return combine(
            self.anomalies.read(region),
            ~np.isnan(self.observed.read(region)),
            others,
            priors.astype(np.float32),
            self.counts[:, region[1], region[2]] >= 0,
            self.misfit,
        )
