"""A background for each image from the detail of the record's other images."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from xdineof.cubes.fields import Field, Stored, reads_at
from xdineof.cubes.geometry import Geometry
from xdineof.cubes.halos import Halo, HaloField
from xdineof.cubes.record import Record
from xdineof.cubes.regions import Region, extent, runs, within_grid
from xdineof.execution.job import Array
from xdineof.storage.fetching import Fetch, reads_of
from xdineof_tasks.local.covariance import Covariance, temporal_terms
from xdineof_tasks.local_patterns import combine

MOST_IMAGES, FEWEST_IMAGES = 80, 12
"""The cost for each cell grows with the square of the first."""
HALF_WEIGHT_STEPS = 20
DETAIL_PIXELS = 6
HALO_PIXELS = 10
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
class LocalPatterns(HaloField):
    """Its weights are fitted on blocks of whatever region is read, so tiles read it."""

    anomalies: Field
    """Of a complete fill."""
    observed: Field
    sea: Field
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
        halo, images = Halo.on(record.series.grid, HALO_PIXELS), (record.days, record.coverage)
        return cls(halo, anomalies, record.anomaly, record.sea, *images, step, misfit, eofs)

    def sources(self) -> Sequence[Field]:
        return self.anomalies, self.observed, self.sea

    def reads(self, region: Region) -> Iterator[Fetch]:
        chosen, _ = self._lenders(region[0])
        for part in within_grid(self.halo.around(region), self.halo.grid_shape[1]):
            yield from reads_at(self.anomalies, chosen, part)
            yield from reads_of(self.eofs, (slice(None), *part[1:]))
        yield from super().reads(region)

    def compute(self, window: Region) -> np.ndarray:
        (times, *area), read = window, self.halo.read
        chosen, priors = self._lenders(times)
        if not len(chosen):
            return np.zeros(extent(window), np.float32)
        others = [read(self.anomalies, (run, area[0], area[1])) for _, run in runs(chosen)]
        if self.eofs is not None:
            modes = self.eofs.shape[0]
            others.append(read(Stored(self.eofs), (slice(0, modes), area[0], area[1])))
            priors = np.hstack([priors, np.ones((len(priors), modes))]) / 2
        return combine(
            read(self.anomalies, window),
            ~np.isnan(read(self.observed, window)),
            np.concatenate(others),
            priors.astype(np.float32),
            read(self.sea, (slice(0, 1), area[0], area[1])),
            self.misfit,
        )

    def _lenders(self, times: slice) -> tuple[np.ndarray, np.ndarray]:
        """The images that lend these their patterns, and the (image, lender) prior variances."""
        steps = abs(self.days[times, None] - self.days) / self.step
        priors = self.coverage / (1 + steps / HALF_WEIGHT_STEPS) * (steps > 0)
        chosen = np.sort(np.argsort(-priors.mean(axis=0), kind="stable")[:MOST_IMAGES])
        chosen = chosen[priors[:, chosen].any(axis=0)]
        return chosen, priors[:, chosen] / (priors[:, chosen].sum(axis=1, keepdims=True) + 1e-30)
