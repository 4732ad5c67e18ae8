"""The errors of the large and of the small scales: Beckers et al. (2014), eq. 20 and 21.

The exact errors would take one analysis for each cell. These take one pass over the observations.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xdineof.cubes.fields import Apply, Field, LowRankVariance, PerImage, Static
from xdineof.cubes.geometry import Geometry
from xdineof.cubes.matrix import Matrix
from xdineof.cubes.outcome import Analysis
from xdineof.cubes.record import Record
from xdineof.cubes.regions import Region, extent
from xdineof.execution.job import Array, Job
from xdineof.methods.reduced_model import ReducedModel, with_noise
from xdineof.stages import images
from xdineof.storage.fetching import Fetch
from xdineof_tasks.local.covariance import Covariance
from xdineof_tasks.reduced import estimators, normal, scales


def of_amplitudes(
    job: Job,
    matrix: Matrix,
    eofs: ReducedModel,
    small: Sequence[Covariance],
    gains: np.ndarray | float = 1.0,
) -> list[Field]:
    """For each variable, the error variance that uncertain amplitudes cause (eq. 24 and 25).

    `small` has the covariance of each one's small scales, and `gains` the weight of each mode in
    the large ones.
    """
    parts = []
    for (index, member), own in zip(matrix.primaries(), small, strict=True):
        census, panel = member.record.census, member.panel()
        pixel = Geometry(member.record.series.grid).pixel
        shared = scales.shared_in_space(own, pixel, census.per_image, census.clustering)
        variance = Apply(
            partial(with_noise, own.noise), PerImage(member.per_column(shared)), panel.precision
        )
        parts.append(images.Observed(panel, eofs.bases[index].patterns, variance))
    statistics = images.statistics(job, parts, eofs.modes, np.ones(len(matrix.days)))
    # Neighbouring images share their small scales, so only the nearly empty ones gain from them.
    found = estimators.oi(*statistics, eofs.prior, matrix.days)[1]
    if (sparse := ~matrix.usable_columns(job.settings.min_coverage)).any():
        found[sparse] = estimators.smoother(*statistics, eofs.prior, matrix.days)[1][sparse]
    weights = np.broadcast_to(gains, eofs.modes).astype(np.float32)
    found *= normal.pack(np.outer(weights, weights))
    return [
        LowRankVariance.of(job, eofs.bases[index].patterns, found[member.columns])
        for index, member in matrix.primaries()
    ]


@dataclass(frozen=True, eq=False)
class LoadingVariance(Field):
    """The error variance that uncertain loadings cause (eq. 27 and 28), mode by mode."""

    counts: Array
    squares: np.ndarray
    """(image, mode): of the amplitudes."""
    prior: np.ndarray
    """The variance of each mode's loadings."""
    own: float
    """The variance of an observation about the large scales."""
    shared: float
    """What each further observation of its pixel adds to that."""

    @classmethod
    def of(
        cls, record: Record, amplitudes: np.ndarray, prior: np.ndarray, small: Covariance
    ) -> "LoadingVariance":
        shared = scales.shared_in_time(small, record.days) / len(record.days)
        own = float(small.variances.sum() + small.noise)
        return cls(record.census.staged, np.square(amplitudes, dtype="f4"), prior, own, shared)

    def read(self, region: Region) -> np.ndarray:
        counts = np.maximum(self.counts[:, region[1], region[2]].ravel(), 0)
        seen = np.outer(self.squares.mean(axis=0), counts / (self.own + self.shared * counts))
        variances = (1 / (1 / self.prior[:, None] + seen)).astype(np.float32)
        return np.dot(self.squares[region[0]], variances).reshape(extent(region))

    def reads(self, region: Region) -> Iterable[Fetch]:
        return Static(self.counts).reads(region)


def added(analysis: Analysis, large: Field, small: Covariance) -> Analysis:
    """`analysis` with the errors of its scales, given the error variance of the `large` ones."""
    function = partial(scales.small_scale_variance, float(small.variances.sum()))
    return replace(analysis, scale_variances=(large, Apply(function, analysis.variance, large)))
