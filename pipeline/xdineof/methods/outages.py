"""Images without observations: outages, added dates and forecasts.

Each is its cycles plus a weighted sum of the analyses around it, by kriging in time. Its error is
that of the kriging, which grows with the distance from data up to the field's own variability.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from xdineof.cubes.fields import Apply, Constant, Field, PerImage, Reindexed, patched, reads_at
from xdineof.cubes.lattice import Lattice, PerImageNodes, Regional
from xdineof.cubes.outcome import Analysis
from xdineof.cubes.record import Record
from xdineof.cubes.regions import Region, extent, spans
from xdineof.execution.job import Job
from xdineof.methods.cycle import Cycle
from xdineof.stages import means, time_structure
from xdineof.stages.time_structure import clock_of
from xdineof.storage.fetching import Fetch
from xdineof_tasks.temporal import kriging

if TYPE_CHECKING:
    from scipy.sparse import csr_array

EVEN_SHARE = 0.4
"""Of a region's error variance. The rest is spread over it as the method's own is."""
SLAB_IMAGES = 32
USUAL_STEPS = 4
"""From an empty image to the nearest data."""


@dataclass(frozen=True, eq=False)
class _Combined(Field):
    """Each image is a weighted sum of the images of another field."""

    source: Field
    weights: "csr_array"

    def read(self, region: Region) -> np.ndarray:
        weights, total = self.weights[region[0]], np.zeros(extent(region), np.float32)
        used = np.unique(weights.indices)
        for slab in spans(used[-1] + 1, SLAB_IMAGES, used[0]):
            if len(own := used[(used >= slab.start) & (used < slab.stop)]):
                times = slice(int(own[0]), int(own[-1]) + 1)
                cube = self.source.read((times, *region[1:]))
                total += np.tensordot(weights[:, times].toarray(), cube, 1)
        return total

    def reads(self, region: Region) -> Iterable[Fetch]:
        return reads_at(self.source, self.weights[region[0]].indices, region)


@dataclass(frozen=True, eq=False)
class _Replaced(Field):
    """A field whose images at these sorted `images` are those of `others`, in turn."""

    field: Field
    images: np.ndarray
    others: Field

    def read(self, region: Region) -> np.ndarray:
        times, values = region[0], self.field.read(region)
        first, last = np.searchsorted(self.images, [times.start, times.stop]).tolist()
        if first < last:
            values = values.copy()
            values[self.images[first:last] - times.start] = self.others.read(
                (slice(first, last), *region[1:])
            )
        return values

    def reads(self, region: Region) -> Iterator[Fetch]:
        yield from self.field.reads(region)
        first, last = np.searchsorted(self.images, [region[0].start, region[0].stop]).tolist()
        if first < last:
            yield from self.others.reads((slice(first, last), *region[1:]))


def _shape(own: np.ndarray, regional: np.ndarray) -> np.ndarray:
    return EVEN_SHARE + (1 - EVEN_SHARE) * own / np.maximum(regional, np.float32(1e-20))


def _on_nodes(job: Job, lattice: Lattice, values: np.ndarray) -> Field:
    return PerImageNodes(lattice, job.share(values.astype(np.float32), (256, *values.shape[1:])))


@dataclass(frozen=True)
class Outages:
    scales: np.ndarray
    """Of the variograms' terms, in days."""
    variances: Regional
    """Of each term, for the regional mean and then for the detail."""
    cycle: Cycle | None = None

    @classmethod
    def fit(cls, job: Job, record: Record, analysis: Analysis, exact: bool) -> "Outages | None":
        """`exact` says that the analysis follows the observations closely, and so their slopes."""
        scales = kriging.time_scales(record.step, record.days[-1] - record.days[0])
        if not (found := time_structure.measure(job, record, scales, analysis.noise)):
            return None
        waves, lattice, variances = found
        variances = variances.reshape(2, -1, *lattice.nodes)
        variances = variances if exact else kriging.roughened(variances)
        clock, cycle = clock_of(record), None
        if clock and len(waves):
            cycle = Cycle.fit(job, record, clock, patched(record.anomaly, analysis.estimate), waves)
        return cls(scales, lattice.keep(job, variances), cycle)

    def shared(self) -> float:
        """The share of the error variance that the cells of a region have in common."""
        variances = np.asarray(self.variances.values[...]).reshape(2, 2 * len(self.scales), -1)
        lag = np.array(USUAL_STEPS * 2 * self.scales[0])
        mean, detail = variances.mean(axis=2) @ kriging.terms(lag, self.scales)
        return float(mean / (mean + detail + 1e-30))

    def apply(self, job: Job, record: Record, analysis: Analysis) -> Analysis:
        seen = record.census.per_image > 0
        empty, lattice = np.flatnonzero(~seen), Lattice.under(record, self.variances)
        at_nodes = np.asarray(self.variances.values[...]).reshape(2, -1, *lattice.nodes)
        large: Field = Reindexed(analysis.large, empty)
        small: Field | None = None
        carried: Field = Constant(0.0)
        kept: Field = Constant(0.0)
        errors = np.ones((len(empty), *at_nodes.shape[:2]))
        clock = clock_of(record)
        series = self.cycle.series(clock) if self.cycle and clock else np.zeros((len(seen), 0))
        turn = series[empty]

        if seen.any():  # Else an update has only the method's mean to go by.
            # Quiet regions count as much as lively ones.
            usual = at_nodes / (at_nodes.sum(axis=1, keepdims=True) + 1e-30)
            later = job.settings.method != "kalman"
            found = kriging.weights(record.days, seen, self.scales, usual.mean((2, 3, 4)), later)
            errors, turn = found.errors, turn - found.detail @ series
            steady = analysis.estimate
            steady = steady - self.cycle.field(series) if self.cycle else steady
            anchors = np.unique(found.mean.indices)
            regional = means.at_nodes(job, record, steady, anchors, lattice)
            shift = (found.mean - found.detail)[:, anchors] @ regional.reshape(len(anchors), -1)
            large = _Combined(analysis.large, found.detail)
            large += _on_nodes(job, lattice, shift.reshape(-1, *regional.shape[1:]))
            small = analysis.small and _Combined(analysis.small, found.detail)
            kept = _Combined(analysis.variance, found.nearest)
            carried = kept * PerImage(np.minimum((found.detail**2).sum(axis=1), 1))

        seasons = lattice.shares(empty, np.zeros(0), np.zeros(0))[0]
        lost = np.einsum("tpk,ts,pksyx->tyx", errors, seasons, at_nodes, optimize=True)
        own = Reindexed(analysis.variance, empty)
        typical = means.at_nodes(job, record, analysis.variance, empty, lattice)
        shape = Apply(_shape, own, _on_nodes(job, lattice, typical))
        variance: Field = Apply(np.maximum, _on_nodes(job, lattice, lost) * shape + carried, kept)
        if self.cycle and clock:
            large += self.cycle.field(turn)
            variance += self.cycle.variance(job, clock.at(empty))
        return replace(
            analysis.with_variance(_Replaced(analysis.variance, empty, variance)),
            large=_Replaced(analysis.large, empty, large),
            small=analysis.small and _Replaced(analysis.small, empty, small or Constant(0.0)),
        )
