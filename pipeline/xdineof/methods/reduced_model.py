"""The reduced-space model: patterns, their statistics, and how to apply them to any images."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xdineof.cubes.fields import Apply, Constant, Field, LowRank, LowRankVariance, Static
from xdineof.cubes.matrix import Matrix, Panel
from xdineof.cubes.outcome import Analysis
from xdineof.cubes.regions import Region, extent
from xdineof.execution.job import Array, Job
from xdineof.stages import images
from xdineof.stages.patterns import Basis
from xdineof.storage.fetching import Fetch
from xdineof_tasks import correlogram
from xdineof_tasks.reduced import estimators, normal, outages
from xdineof_tasks.reduced.estimators import Estimate
from xdineof_tasks.reduced.inflation import per_image
from xdineof_tasks.reduced.markov import Markov

LEAST_SIGNAL = 0.05
"""The share of the unresolved variance that always counts as signal."""
EMPTY = 0.5
"""The `outages.emptiness` from which an image counts as having no data."""

Statistics = tuple[np.ndarray, np.ndarray]


def _unresolved_signal(noise: float, beta: float, unresolved: np.ndarray) -> np.ndarray:
    # A map repeated in time is worked on once.
    signal = np.maximum(unresolved[:1] - noise, LEAST_SIGNAL * unresolved[:1])
    return np.broadcast_to((1 - beta) * signal + beta + 1e-9, unresolved.shape)


def with_noise(noise: float, signal: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """The variance of observations about an estimate that lacks this much `signal`."""
    if signal.strides[0] or precision.strides[0]:
        return signal + noise / precision
    return np.broadcast_to(signal[:1] + noise / precision[:1], signal.shape)


@dataclass(frozen=True)
class ReducedModel:
    """Lists have one entry for each member of the matrix."""

    method: str
    bases: list[Basis]
    noise: list[float]
    prior: Markov
    truncated: np.ndarray
    """The variances of the amplitudes of the modes that count as observation error."""
    beta: float
    """The share of the variance that is spread over all modes (Kaplan et al. 1997, eq. 19)."""
    inflation: float
    """r for the analysis."""
    error_inflation: float
    """r for the error maps."""
    error_weights: list[np.ndarray]
    """Calibrated factors on the resolved and the unresolved error variance, and a constant."""
    correlations: list[np.ndarray]
    """Shares at `correlogram.LENGTHS`, for the unresolved errors."""
    outage_days: np.ndarray | None = None
    outage_factors: np.ndarray | None = None
    """(lead, mode): on the amplitudes' error variance in an image that many days from any data."""
    sparse_errors: list[Array] | None = None
    """As `sparse_pixels.errors` gives them, or None for a member that needs none."""

    @classmethod
    def uncalibrated(
        cls, method: str, bases: list[Basis], noise: list[float], modes: int, truncated: int = 0
    ) -> "ReducedModel":
        return cls(
            method=method,
            bases=bases,
            noise=noise,
            prior=Markov(np.zeros(modes), np.ones(modes), np.ones(modes)),
            truncated=np.ones(truncated),
            beta=0.0,
            inflation=1.0,
            error_inflation=1.0,
            error_weights=[np.array([1.0, 1.0, 0.0])] * len(bases),
            correlations=[np.zeros(len(correlogram.LENGTHS))] * len(bases),
        )

    @property
    def modes(self) -> int:
        return len(self.prior.mean)

    def fields(self, matrix: Matrix, amplitudes: np.ndarray) -> list[Field]:
        """Each variable's patterns times (column, mode) amplitudes."""
        return [
            LowRank(self.bases[index].patterns, amplitudes[member.columns])
            for index, member in matrix.primaries()
        ]

    def unresolved(self, index: int) -> Field:
        """The variance of the signal that lies in none of the patterns."""
        function = partial(_unresolved_signal, self.noise[index], self.beta)
        return Apply(function, Static(self.bases[index].unresolved))

    def truncation(self, index: int) -> Field:
        """The variance of the signal that the kept patterns miss."""
        if not len(self.truncated):
            return self.unresolved(index)
        return self.unresolved(index) + _Truncated(self.bases[index], self.modes, self.truncated)

    def remainder(self, index: int) -> Field:
        """The calibrated error variance that the amplitudes do not account for."""
        _, factor, constant = self.error_weights[index]
        scaled = self.truncation(index) * factor
        scaled = scaled + Constant(float(constant)) if constant else scaled
        sparse = self.sparse_errors[index] if self.sparse_errors else None
        return scaled if sparse is None else _AtSparsePixels(scaled, sparse)

    def observed(self, panels: Sequence[Panel]) -> list[images.Observed]:
        return [
            images.Observed(
                panel,
                self.bases[i].patterns,
                Apply(partial(with_noise, self.noise[i]), self.unresolved(i), panel.precision),
            )
            for i, panel in enumerate(panels)
        ]

    def statistics(self, job: Job, panels: Sequence[Panel], clustering: np.ndarray) -> Statistics:
        inflation = per_image(self.inflation, clustering)
        return images.statistics(job, self.observed(panels), self.modes, inflation, self.truncated)

    def least_squares(self, statistics: Statistics, columns: np.ndarray) -> np.ndarray:
        """The OI amplitudes of these columns, without their covariances."""
        prior, amplitudes = self.prior, np.empty((len(columns), self.modes))
        for part in normal.strips(len(columns), statistics[0].shape[1]):
            information, scores = (each[columns[part]].astype(float) for each in statistics)
            amplitudes[part] = normal.solve(
                information, scores + prior.mean / prior.variance, 1 / prior.variance
            )
        return amplitudes

    def with_dynamics(
        self, statistics: Statistics, days: np.ndarray, columns: np.ndarray
    ) -> "ReducedModel":
        """With the Markov model of the OI amplitudes in these columns."""
        fitted = Markov.fit(self.least_squares(statistics, columns), days[columns])
        # OI damps the amplitudes, so their variance comes from the eigenvalues where it can.
        variance = np.maximum(self.prior.variance - fitted.mean**2, fitted.variance)
        variance = np.minimum(variance, 4 * fitted.variance + self.beta * self.prior.variance)
        return replace(self, prior=replace(fitted, variance=variance))

    def with_outages(
        self, statistics: Statistics, days: np.ndarray, columns: np.ndarray
    ) -> "ReducedModel":
        """With the errors that its Markov model makes in forecasting these columns."""
        columns = columns[outages.emptiness(statistics[0], self.prior)[columns] < EMPTY]
        if not len(columns):
            return self
        amplitudes = self.least_squares(statistics, columns)
        leads, factors = outages.factors(amplitudes, days[columns], self.prior)
        return replace(self, outage_days=leads, outage_factors=factors)

    def estimate(
        self,
        statistics: Statistics,
        matrix: Matrix,
        fitted: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> Estimate:
        """Amplitudes and covariances. `fitted` holds DINEOF's columns and its amplitudes there."""
        if self.method in estimators.ESTIMATORS:
            return estimators.ESTIMATORS[self.method](*statistics, self.prior, matrix.days)
        columns, own = fitted or (np.zeros(0, int), np.zeros((0, self.modes)))
        amplitudes = np.empty_like(statistics[1])
        if len(columns) < len(amplitudes):  # Images that it did not fit lean on their neighbours.
            amplitudes = estimators.smoother(*statistics, self.prior, matrix.days)[0]
        amplitudes[columns] = own
        return amplitudes, self.covariances(statistics, matrix, columns)

    def covariances(self, statistics: Statistics, matrix: Matrix, fitted: np.ndarray) -> np.ndarray:
        """Of each image's amplitudes. In the columns that DINEOF `fitted`, they are those of OI."""
        if self.method in estimators.ESTIMATORS:
            return self.estimate(statistics, matrix)[1]
        clustering = matrix.clustering()
        ratio = per_image(self.inflation, clustering) / per_image(self.error_inflation, clustering)
        information, scores = (each * ratio[:, None].astype(np.float32) for each in statistics)
        if len(fitted) < len(scores):
            covariances = estimators.smoother(information, scores, self.prior, matrix.days)[1]
        else:
            covariances = np.empty_like(information)
        for part in normal.strips(len(fitted), information.shape[1]):
            some = fitted[part]
            covariances[some] = estimators.oi(
                information[some], scores[some], self.prior, matrix.days[some]
            )[1]
        return covariances

    def split(
        self, statistics: Statistics, matrix: Matrix, covariances: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The part of the `covariances` that validation can weigh, and that of empty images."""
        if self.outage_days is None or self.outage_factors is None:
            return covariances.copy(), np.zeros_like(covariances)
        emptiness = outages.emptiness(statistics[0], self.prior).astype(np.float32)
        apart = outages.distances(matrix.days, emptiness < EMPTY, later=self.method != "kalman")
        if self.method in ("projection", "oi"):  # To these, a near image is of no more use.
            apart = np.full_like(apart, np.inf)
        empty = outages.widened(covariances, apart, self.outage_days, self.outage_factors)
        empty *= emptiness[:, None]
        return covariances * (1 - emptiness[:, None]), empty

    def calibrated(
        self, statistics: Statistics, matrix: Matrix, covariances: np.ndarray, index: int
    ) -> np.ndarray:
        """The amplitudes' `covariances` as they enter the error map of one member."""
        observed, empty = self.split(statistics, matrix, covariances)
        observed *= self.error_weights[index][0]
        observed += empty
        return observed

    def analyses(
        self, job: Job, matrix: Matrix, statistics: Statistics, estimate: Estimate
    ) -> list[Analysis]:
        results = []
        for index, member in matrix.primaries():
            patterns, amplitudes = self.bases[index].patterns, estimate[0]
            covariances = self.calibrated(statistics, matrix, estimate[1], index)
            if len(member.columns) < len(amplitudes):
                amplitudes, covariances = amplitudes[member.columns], covariances[member.columns]
            resolved, rest = LowRankVariance.of(job, patterns, covariances), self.remainder(index)
            large, scales = LowRank(patterns, amplitudes), (resolved, rest)
            results.append(Analysis(large, None, resolved + rest, self.noise[index], scales))
        return results

    def apply(self, job: Job, matrix: Matrix) -> list[Analysis]:
        with job.stage("per-image OI"):
            statistics = self.statistics(job, matrix.panels(), matrix.clustering())
            return self.analyses(job, matrix, statistics, self.estimate(statistics, matrix))


@dataclass(frozen=True, eq=False)
class _AtSparsePixels(Field):
    """A variance that is the same at all times, with `sparse_pixels.errors` blended in."""

    variance: Field
    errors: Array

    def read(self, region: tuple[slice, slice, slice]) -> np.ndarray:
        share, unknown = self.errors[:, region[1], region[2]]
        variance = self.variance.read((slice(0, 1), region[1], region[2]))
        return np.broadcast_to((1 - share) * variance + unknown, extent(region))

    def reads(self, region: Region) -> Iterator[Fetch]:
        yield from Static(self.errors).reads(region)
        yield from self.variance.reads((slice(0, 1), region[1], region[2]))


@dataclass(frozen=True, eq=False)
class _Truncated(Field):
    basis: Basis
    first: int
    variances: np.ndarray

    def read(self, region: tuple[slice, slice, slice]) -> np.ndarray:
        modes = slice(self.first, self.first + len(self.variances))
        patterns = self.basis.patterns[modes, region[1], region[2]]
        variance = np.tensordot(self.variances.astype(np.float32), patterns**2, 1)
        return np.broadcast_to(variance, (region[0].stop - region[0].start, *variance.shape))

    def reads(self, region: Region) -> Iterable[Fetch]:
        return Static(self.basis.patterns).reads(region)
