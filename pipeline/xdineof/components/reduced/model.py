"""Patterns with a prior on their amplitudes, and the analysis of any images with them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xdineof.cubes.fields import Apply, Field, LowRank, LowRankVariance, Static
from xdineof.cubes.matrix import Matrix, Panel
from xdineof.cubes.regions import Region, extent
from xdineof.execution.job import Array, Job
from xdineof.stages import images
from xdineof.stages.loadings import Basis
from xdineof.storage.fetching import Fetch
from xdineof_tasks.reduced import estimators, inflation, priors
from xdineof_tasks.reduced.estimators import Estimate, Estimator, Statistics
from xdineof_tasks.reduced.markov import Markov

STATISTICS_COPIES = 6


def statistics_bytes(count: int, modes: int) -> int:
    """Return what the client needs for the packed modes x modes matrices of `count` images."""
    return STATISTICS_COPIES * 4 * count * modes * (modes + 1) // 2


@dataclass(frozen=True)
class ReducedModel:
    """The lists have one entry for each member of the matrix."""

    bases: list[Basis]
    noise: list[float]
    prior: Markov
    truncated: np.ndarray
    """The variances of the amplitudes of the further modes, which count as observation error."""
    beta: float = 0.0
    """The share of the variance that is spread over all modes (Kaplan et al. 1997, eq. 19)."""
    inflation: float = 1.0
    """The number of observations that count as one in the analysis: r of Beckers et al. (2006)."""
    error_inflation: float = 1.0
    """The same for the error maps."""

    @classmethod
    def uncalibrated(
        cls, bases: list[Basis], noise: list[float], modes: int, truncated: int = 0
    ) -> "ReducedModel":
        prior = Markov(np.zeros(modes), np.ones(modes), np.ones(modes))
        return cls(bases, noise, prior, np.ones(truncated))

    @property
    def modes(self) -> int:
        return len(self.prior.mean)

    def fields(self, matrix: Matrix, amplitudes: np.ndarray) -> list[Field]:
        """Return each variable's patterns times these (column, mode) amplitudes."""
        return [
            LowRank(self.bases[index].patterns, amplitudes[member.columns])
            for index, member in matrix.primaries()
        ]

    def unresolved(self, member: int) -> Field:
        """Return the variance of the signal that lies in none of the patterns."""
        function = partial(priors.unresolved_signal, self.noise[member], self.beta)
        return Apply(function, Static(self.bases[member].unresolved))

    def truncation(self, member: int) -> Field:
        """Return the variance of the signal that the kept patterns miss."""
        if not len(self.truncated):
            return self.unresolved(member)
        return self.unresolved(member) + _Truncated(self.bases[member], self.modes, self.truncated)

    def observed(self, panels: Sequence[Panel]) -> list[images.Observed]:
        """Pair each panel with its patterns, and with its observations' variance about them."""
        return [
            images.Observed(
                panel,
                self.bases[i].patterns,
                Apply(
                    partial(priors.with_noise, self.noise[i]), self.unresolved(i), panel.precision
                ),
            )
            for i, panel in enumerate(panels)
        ]

    def statistics(self, job: Job, panels: Sequence[Panel], clustering: np.ndarray) -> Statistics:
        factors = inflation.per_image(self.inflation, clustering)
        return images.statistics(job, self.observed(panels), self.modes, factors, self.truncated)

    def with_dynamics(
        self, statistics: Statistics, days: np.ndarray, columns: np.ndarray
    ) -> "ReducedModel":
        """Fit the prior's Markov model to the OI amplitudes in these columns."""
        amplitudes = estimators.oi_amplitudes(statistics, self.prior, columns)
        return replace(
            self, prior=priors.fitted_to(self.prior, self.beta, amplitudes, days[columns])
        )


@dataclass(frozen=True, eq=False)
class VariableEofs:
    """One variable's share of a reduced-space analysis, with a row for each of its images."""

    model: ReducedModel
    patterns: Array
    estimate: Estimate

    @property
    def modes(self) -> int:
        return self.model.modes

    def field(self, modes: int | None = None) -> Field:
        """Return the sum of so many leading modes, or of all."""
        return LowRank(self.patterns, self.estimate.amplitudes[:, :modes])

    def variance(self, job: Job) -> LowRankVariance:
        """Return the error variance that the uncertain amplitudes cause."""
        return LowRankVariance.of(job, self.patterns, self.estimate.covariances)


@dataclass(frozen=True, eq=False)
class ReducedAnalysis:
    """The amplitudes of all columns of a matrix, and what they were estimated from."""

    model: ReducedModel
    matrix: Matrix
    estimator: Estimator
    statistics: Statistics
    estimate: Estimate

    @classmethod
    def solved(
        cls, model: ReducedModel, matrix: Matrix, estimator: Estimator, statistics: Statistics
    ) -> "ReducedAnalysis":
        estimate = estimator.solve(*statistics, model.prior, matrix.days)
        return cls(model, matrix, estimator, statistics, estimate)

    def variables(self) -> list[VariableEofs]:
        shares = []
        for index, member in self.matrix.primaries():
            estimate = self.estimate
            if len(member.columns) < len(self.matrix.days):
                estimate = Estimate(*(rows[member.columns] for rows in estimate))
            shares.append(VariableEofs(self.model, self.model.bases[index].patterns, estimate))
        return shares


@dataclass(frozen=True, eq=False)
class _Truncated(Field):
    """The variance of the modes from the `first` on, whose amplitudes have these `variances`."""

    basis: Basis
    first: int
    variances: np.ndarray

    def read(self, region: Region) -> np.ndarray:
        modes = slice(self.first, self.first + len(self.variances))
        patterns = self.basis.patterns[modes, region[1], region[2]]
        variance = np.tensordot(self.variances.astype(np.float32), patterns**2, 1)
        return np.broadcast_to(variance, extent(region))

    def reads(self, region: Region) -> Iterable[Fetch]:
        return Static(self.basis.patterns).reads(region)
