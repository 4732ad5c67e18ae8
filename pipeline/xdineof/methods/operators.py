"""The three analyses that `dineofoi` combines (Beckers et al. 2014, section 4).

Each is the OI of one process. All assume the same R, the noise of the local OI over each
observation's precision, so that applying them in turn converges to the OI of their sum.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xdineof.cubes.fields import Apply, Constant, Field, LowRank, restricted
from xdineof.cubes.matrix import Matrix
from xdineof.execution.job import Job
from xdineof.methods.reduced_model import ReducedModel, with_noise
from xdineof.stages import images, patterns
from xdineof.stages.local import LocalModel
from xdineof_tasks.combination import in_turn
from xdineof_tasks.reduced import estimators, normal
from xdineof_tasks.reduced.regression import Regression

ROUNDING = 1e-6
"""Of sums in single precision. Beside little noise it could outweigh the prior."""


@dataclass(frozen=True, eq=False)
class Fields:
    """One field for each variable: the vectors that the operators work on."""

    parts: list[Field]

    def __add__(self, other: "Fields") -> "Fields":
        return Fields([a + b for a, b in zip(self.parts, other.parts, strict=True)])

    def __sub__(self, other: "Fields") -> "Fields":
        return Fields([a - b for a, b in zip(self.parts, other.parts, strict=True)])


@dataclass(frozen=True, eq=False)
class Operators:
    """Lists have one entry for each variable."""

    job: Job
    matrix: Matrix
    eofs: ReducedModel
    amplitudes: np.ndarray
    ridges: list[np.ndarray]
    locals: list[LocalModel]

    @property
    def loading_variances(self) -> list[np.ndarray]:
        """Eq. 27. DINEOF's ridges weigh them against all that the modes leave, noise or not."""
        return [
            (own.covariance.variances.sum() + own.covariance.noise) / ridge
            for own, ridge in zip(self.locals, self.ridges, strict=True)
        ]

    def expand(self, amplitudes: np.ndarray) -> Fields:
        return Fields(self.eofs.fields(self.matrix, amplitudes))

    def spatial(self, fields: Fields) -> Fields:
        """Eq. 26. The amplitudes persist in time, so nearly empty images lean on others."""
        parts = []
        for (index, member), field, local in zip(
            self.matrix.primaries(), self._observed(fields), self.locals, strict=True
        ):
            panel = member.panel(field)
            noise = Apply(partial(with_noise, local.covariance.noise), Constant(0), panel.precision)
            parts.append(images.Observed(panel, self.eofs.bases[index].patterns, noise))
        days, modes = self.matrix.days, self.eofs.modes
        information, scores = images.statistics(self.job, parts, modes, np.ones(len(days)))
        information = information * normal.pack(1 + ROUNDING * np.eye(modes))
        prior = replace(self.eofs.prior, mean=np.zeros(modes))
        return self.expand(estimators.smoother(information, scores, prior, days)[0])

    def temporal(self, fields: Fields) -> Fields:
        """Eq. 28."""
        parts: list[Field] = []
        each = self.matrix.primaries(), self._observed(fields), self.locals, self.loading_variances
        for (_, member), field, local, prior in zip(*each, strict=True):
            amplitudes = self.amplitudes[member.columns]
            (panel,) = Matrix.alone(member.record).panels_of([field])
            regression = Regression(amplitudes, local.covariance.noise / prior, 0.0)
            basis = patterns.regress(self.job, panel, regression)
            parts.append(LowRank(basis.patterns, amplitudes))
        return Fields(parts)

    def local(self, fields: Fields) -> Fields:
        """K2."""
        triples = zip(self.locals, self.matrix.records, self._observed(fields), strict=True)
        return Fields([model.analyse(self.job, record, field) for model, record, field in triples])

    def scales(self) -> tuple[Fields, Fields]:
        """The large and the small ones."""
        settings = self.job.settings
        data = Fields([record.anomaly for record in self.matrix.records])
        large = self.expand(self.amplitudes)
        if settings.combination == "simple":
            return large, self.local(data - large)
        mean = self.expand(np.broadcast_to(self.eofs.prior.mean, self.amplitudes.shape))
        # Any start leads to the optimum. After few iterations, DINEOF's misses less than K1 d does.
        data, in_space = data - mean, large - mean
        small = in_time = Fields([Constant(0.0)] * len(data.parts))
        for _ in range(settings.iterations + 1):
            small, in_time, in_space = in_turn(
                [self.local, self.temporal, self.spatial], data, [small, in_time, in_space]
            )
        return mean + in_space + in_time, small

    def _observed(self, fields: Fields) -> list[Field]:
        return [
            restricted(field, r.anomaly)
            for field, r in zip(fields.parts, self.matrix.records, strict=True)
        ]
