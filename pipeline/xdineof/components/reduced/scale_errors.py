"""The errors of the large and of the small scales: Beckers et al. (2014), eq. 20 and 21.

The exact errors would take one analysis for each cell. These take one pass over the observations.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xdineof.components.reduced.model import ReducedModel
from xdineof.cubes.fields import Apply, Field, LowRankVariance, PerImage, Static
from xdineof.cubes.geometry import Geometry
from xdineof.cubes.matrix import Matrix
from xdineof.cubes.outcome import Analysis, ScaleVariances
from xdineof.cubes.record import Record
from xdineof.cubes.regions import Region, extent
from xdineof.execution.job import Array, Job
from xdineof.stages import images
from xdineof.storage.fetching import Fetch
from xdineof_tasks import normal
from xdineof_tasks.local.covariance import Covariance
from xdineof_tasks.reduced import estimators, priors, scales


def of_amplitudes(
    job: Job,
    matrix: Matrix,
    eofs: ReducedModel,
    small: Sequence[Covariance],
    gains: np.ndarray | float = 1.0,
) -> list[Field]:
    """Return, for each variable, the error variance that uncertain amplitudes cause (eq. 24, 25).

    `small` has the covariance of each one's small scales, and `gains` the weight of each mode in
    the large ones.
    """
    parts = []
    for (index, member), covariance in zip(matrix.primaries(), small, strict=True):
        census, panel = member.record.census, member.panel()
        pixel = Geometry(member.record.grid).pixel
        shared = scales.shared_in_space(covariance, pixel, census.per_image, census.clustering)
        with_noise = partial(priors.with_noise, covariance.noise)
        variance = Apply(with_noise, PerImage(member.per_column(shared)), panel.precision)
        parts.append(images.Observed(panel, eofs.bases[index].patterns, variance))
    statistics = images.statistics(job, parts, eofs.modes, np.ones(len(matrix.days)))
    # Neighbouring images share their small scales, so only the nearly empty ones gain from them.
    covariances = estimators.oi(*statistics, eofs.prior, matrix.days).covariances
    if (sparse := ~matrix.usable_columns(job.settings.min_coverage)).any():
        smoothed = estimators.smoother(*statistics, eofs.prior, matrix.days)
        covariances[sparse] = smoothed.covariances[sparse]
    weights = np.broadcast_to(gains, eofs.modes).astype(np.float32)
    covariances *= normal.pack(np.outer(weights, weights))
    return [
        LowRankVariance.of(job, eofs.bases[index].patterns, covariances[member.columns])
        for index, member in matrix.primaries()
    ]


@dataclass(frozen=True, eq=False)
class LoadingVariance(Field):
    """The error variance that uncertain loadings cause (eq. 27 and 28), mode by mode."""

    counts: Array
    squares: np.ndarray
    """The squares of the amplitudes, as (image, mode)."""
    prior: np.ndarray
    """The variance of each mode's loadings."""
    single: float
    """The variance of an observation about the large scales."""
    shared: float
    """What each further observation of its pixel adds to that."""

    @classmethod
    def of(
        cls, record: Record, amplitudes: np.ndarray, prior: np.ndarray, small: Covariance
    ) -> "LoadingVariance":
        shared = scales.shared_in_time(small, record.days) / len(record.days)
        single = float(small.variances.sum() + small.noise)
        return cls(record.census.staged, np.square(amplitudes, dtype="f4"), prior, single, shared)

    def read(self, region: Region) -> np.ndarray:
        counts = np.maximum(self.counts[:, region[1], region[2]].ravel(), 0)
        powers = self.squares.mean(axis=0)
        variances = scales.loading_variances(self.prior, powers, counts, self.single, self.shared)
        return np.dot(self.squares[region[0]], variances).reshape(extent(region))

    def reads(self, region: Region) -> Iterable[Fetch]:
        return Static(self.counts).reads(region)


def added(analysis: Analysis, large: Field, small: Covariance) -> Analysis:
    """Give the analysis the errors of both scales, from the error variance of the `large` ones."""
    function = partial(scales.small_scale_variance, float(small.variances.sum()))
    variances = ScaleVariances(large, Apply(function, analysis.variance, large))
    return replace(analysis, scale_variances=variances)
