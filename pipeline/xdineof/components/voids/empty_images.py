"""Images without observations: outages, added dates and forecasts.

Each is its cycles plus a weighted sum of the analyses around it, by kriging in time. Its error is
that of the kriging, which grows with the distance from data up to the field's own variability.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xdineof.components.component import Component
from xdineof.components.filling import Filling
from xdineof.components.fitting import Fitting
from xdineof.conventions.times import nearest
from xdineof.cubes.cost import Cost
from xdineof.cubes.fields import (
    Apply,
    Constant,
    Field,
    LowRank,
    LowRankVariance,
    PerImage,
    Reindexed,
    patched,
)
from xdineof.cubes.image_sums import ImageSums, WithImagesReplaced
from xdineof.cubes.matrix import Matrix
from xdineof.cubes.outcome import Analysis, FittedEofs
from xdineof.cubes.record import Record
from xdineof.cubes.regional import PerImageNodes, Regional
from xdineof.execution.job import Array, Job
from xdineof.reading import Series
from xdineof.settings import Settings
from xdineof.stages import decomposition, means, time_structure
from xdineof.stages.time_structure import clock_of
from xdineof_tasks import normal
from xdineof_tasks.temporal import cycles, kriging
from xdineof_tasks.temporal.cycles import Clock, CycleBasis

EVEN_SHARE = 0.4
"""This share of a region's error variance is spread evenly, and the rest as the method's own is."""
USUAL_STEPS = 4
"""The time steps from a typical empty image to the nearest data."""
LEADING_MODES = 3
"""So many amplitudes are searched for a cycle."""


@dataclass(frozen=True)
class Cycle:
    """Each pixel's daily, tidal and yearly cycles, as its observations and fill show them."""

    basis: CycleBasis
    maps: Array
    """Each pixel's coefficients on the series of the basis, as (series, row, column)."""

    @classmethod
    def fit(cls, job: Job, record: Record, clock: Clock, fill: Field, waves: np.ndarray) -> "Cycle":
        coverage = record.coverage
        weights = coverage / (coverage + 0.1 * np.median(coverage[coverage > 0]))
        weights /= weights.sum()
        basis = CycleBasis.fit(waves, clock, weights)
        (panel,) = Matrix.alone(record).panels_of([fill])
        projection = basis.projection(clock, weights)
        return cls(basis, decomposition.project(job, panel, projection, panel.block))

    def variance(self, job: Job, clock: Clock) -> Field:
        """Return the cycle's error variance, which lies at hours and seasons that no image saw."""
        each = normal.pack(np.eye(self.basis.rotation.shape[1]))
        covariances = np.outer(cycles.doubt(clock, self.basis.gaps), each).astype(np.float32)
        return LowRankVariance.of(job, self.maps, covariances)


@dataclass(frozen=True)
class Outages:
    scales: np.ndarray
    """The time scales of the variograms' terms, in days."""
    variances: Regional
    """The variance of each term, first for the regional mean and then for the detail."""
    cycle: Cycle | None = None

    def at_nodes(self) -> np.ndarray:
        """Return the variances as (part, term, season, row, column)."""
        layers = self.variances.load()
        return layers.reshape(2, -1, *layers.shape[1:])

    def shared(self) -> float:
        """Return the share of the error variance that the cells of a region have in common."""
        lag = np.array(USUAL_STEPS * 2 * self.scales[0])
        mean, detail = self.at_nodes().mean(axis=(2, 3, 4)) @ kriging.terms(lag, self.scales)
        return float(mean / (mean + detail + 1e-30))


class _Kriged(NamedTuple):
    """The fields of the empty images alone, in their order."""

    large: Field
    small: Field | None
    passed_on: Field
    """The error variance that the analyses around them pass on."""
    least: Field
    """The error variance of the nearest analyses, below which theirs cannot fall."""
    errors: np.ndarray
    """As `kriging.Weights.errors`."""
    cycle_amplitudes: np.ndarray
    """The part of their cycles that the images around do not bring with them."""


def _krige(job: Job, record: Record, analysis: Analysis, outages: Outages, later: bool) -> _Kriged:
    seen, clock, cycle = record.census.per_image > 0, clock_of(record), outages.cycle
    empty, at_nodes = np.flatnonzero(~seen), outages.at_nodes()
    series = cycle.basis.series(clock) if cycle and clock else np.zeros((len(seen), 0))
    if not seen.any():  # Such an update has only the method's mean to go by.
        nothing, errors = Constant(0.0), np.ones((len(empty), *at_nodes.shape[:2]))
        return _Kriged(analysis.large, None, nothing, nothing, errors, series)
    # Quiet regions count as much as lively ones.
    usual = (at_nodes / (at_nodes.sum(axis=1, keepdims=True) + 1e-30)).mean((2, 3, 4))
    weights = kriging.weights(record.days, seen, outages.scales, usual, later)
    # All cells take the weights of the detail, and then each region's mean is shifted to its own.
    steady = analysis.estimate - LowRank(cycle.maps, series) if cycle else analysis.estimate
    anchors, lattice = np.unique(weights.mean.indices), outages.variances.lattice(record)
    regional = means.at_nodes(job, record, steady, anchors, lattice)
    shift = (weights.mean - weights.detail)[:, anchors] @ regional.reshape(len(anchors), -1)
    least = ImageSums(analysis.variance, weights.nearest)
    return _Kriged(
        large=ImageSums(analysis.large, weights.detail)
        + PerImageNodes.of(job, lattice, shift.reshape(-1, *regional.shape[1:])),
        small=analysis.small and ImageSums(analysis.small, weights.detail),
        passed_on=least * PerImage(np.minimum((weights.detail**2).sum(axis=1), 1)),
        least=least,
        errors=weights.errors,
        cycle_amplitudes=series[empty] - weights.detail @ series,
    )


def _relative_to_region(variance: np.ndarray, regional: np.ndarray) -> np.ndarray:
    return EVEN_SHARE + (1 - EVEN_SHARE) * variance / np.maximum(regional, np.float32(1e-20))


def _fill(job: Job, record: Record, analysis: Analysis, outages: Outages, later: bool) -> Analysis:
    empty, lattice = np.flatnonzero(record.census.per_image == 0), outages.variances.lattice(record)
    kriged = _krige(job, record, analysis, outages, later)
    seasons, at_nodes = lattice.season_shares(empty), outages.at_nodes()
    of_regions = np.einsum("tpk,ts,pksyx->tyx", kriged.errors, seasons, at_nodes, optimize=True)
    typical = PerImageNodes.of(
        job, lattice, means.at_nodes(job, record, analysis.variance, empty, lattice)
    )
    spread = Apply(_relative_to_region, Reindexed(analysis.variance, empty), typical)
    of_kriging = PerImageNodes.of(job, lattice, of_regions) * spread
    variance: Field = Apply(np.maximum, of_kriging + kriged.passed_on, kriged.least)
    large, small = kriged.large, kriged.small or Constant(0.0)
    if outages.cycle and (clock := clock_of(record)):
        large += LowRank(outages.cycle.maps, kriged.cycle_amplitudes)
        variance += outages.cycle.variance(job, clock.at(empty))
    return replace(
        analysis.with_variance(WithImagesReplaced(analysis.variance, empty, variance)),
        large=WithImagesReplaced(analysis.large, empty, large),
        small=analysis.small and WithImagesReplaced(analysis.small, empty, small),
    )


def _has_cycles(record: Record, eofs: FittedEofs | None) -> bool:
    """Search the leading amplitudes for a cycle, which takes no pass over the record."""
    if not (eofs and (clock := clock_of(record))):
        return False
    clock = clock.at(record.census.per_image > 0)
    amplitudes = eofs.amplitudes[nearest(clock.days, eofs.matrix.days), :LEADING_MODES]
    return bool(cycles.find(amplitudes, clock).shown.any())


@dataclass(frozen=True)
class EmptyImages(Component[Outages]):
    only_for_cycles: bool = False
    """This is for a method of a few modes, whose Markov model fills empty images but knows no
    cycles. Its analysis does not follow the observations' slopes, so none are extrapolated."""
    uses_later_images: bool = True

    name = "empty_images"
    stores = Outages

    def cost(self, series: Series, settings: Settings) -> Cost:
        return Cost(apply_stages=(("voids", 1),))

    def fit(self, variable: Fitting) -> Outages | None:
        job, record, analysis = variable.job, variable.observed, variable.analysis
        assert analysis
        if self.only_for_cycles and not _has_cycles(record, variable.run.eofs):
            return None
        scales = kriging.time_scales(record.step, record.days[-1] - record.days[0])
        if not (measured := time_structure.measure(job, record, scales, analysis.noise)):
            return None
        variances, cycle = measured.variances, None
        if self.only_for_cycles:
            variances = kriging.roughened(variances)
        if len(measured.waves) and (clock := clock_of(record)):
            fill = patched(record.anomaly, analysis.estimate)
            cycle = Cycle.fit(job, record, clock, fill, measured.waves)
        return Outages(scales, Regional.of(job, measured.lattice, variances), cycle)

    def apply(self, outages: Outages, variable: Filling) -> None:
        if variable.lacks_images:
            later = self.uses_later_images
            variable.analysis = _fill(
                variable.job, variable.observed, variable.analysis, outages, later
            )
