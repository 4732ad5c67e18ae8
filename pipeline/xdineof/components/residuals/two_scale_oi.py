"""A reduced-space background and a local OI, combined as in Beckers et al. (2014), section 4.

There are three analyses, each the OI of one process: with the spatial EOFs, with the temporal EOFs,
and the local one. All assume the same R, the noise of the local OI over each observation's
precision, so that applying them in turn converges to the OI of their sum.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xdineof.components.blend import Background, Offer
from xdineof.components.component import JointComponent
from xdineof.components.filling import Filling
from xdineof.components.fitting import Fitting, TrialAnalysis
from xdineof.components.reduced import scale_errors
from xdineof.components.reduced.model import ReducedModel
from xdineof.components.residuals.local_oi import COVARIANCE_SETTINGS
from xdineof.cubes.cost import Cost
from xdineof.cubes.fields import Apply, Constant, Field, LowRank, restricted
from xdineof.cubes.matrix import Matrix
from xdineof.cubes.tiles import Mosaic
from xdineof.execution.job import Job
from xdineof.reading import Series
from xdineof.settings import Settings
from xdineof.stages import covariances, images, loadings
from xdineof.stages.local import LocalModel, added_variance
from xdineof_tasks import normal
from xdineof_tasks.combination import in_turn
from xdineof_tasks.reduced import estimators, priors
from xdineof_tasks.reduced.regression import Regression

ROUNDING = 1e-6
"""The relative error of sums in single precision. With little noise it could outweigh the prior."""


@dataclass(frozen=True)
class TwoScales:
    """The lists have one entry for each variable."""

    ridges: list[np.ndarray]
    """The noise over the signal variance, for each temporal mode."""
    locals: list[LocalModel]


@dataclass(frozen=True, eq=False)
class Fields:
    """One field for each variable: the vectors that the operators work on."""

    parts: list[Field]

    def __add__(self, other: "Fields") -> "Fields":
        return Fields([a + b for a, b in zip(self.parts, other.parts, strict=True)])

    def __sub__(self, other: "Fields") -> "Fields":
        return Fields([a - b for a, b in zip(self.parts, other.parts, strict=True)])


class Scales(NamedTuple):
    large: Fields
    small: Fields


@dataclass(frozen=True, eq=False)
class Operators:
    """The three analyses, for the images of one matrix. They start from these `amplitudes`."""

    job: Job
    matrix: Matrix
    eofs: ReducedModel
    amplitudes: np.ndarray
    model: TwoScales

    @property
    def loading_variances(self) -> list[np.ndarray]:
        """The prior of eq. 27. DINEOF's ridges weigh it against all that the modes leave."""
        return [
            (local.covariance.variances.sum() + local.covariance.noise) / ridge
            for local, ridge in zip(self.model.locals, self.model.ridges, strict=True)
        ]

    def expand(self, amplitudes: np.ndarray) -> Fields:
        return Fields(self.eofs.fields(self.matrix, amplitudes))

    def spatial(self, fields: Fields) -> Fields:
        """Apply eq. 26. The amplitudes persist in time, so nearly empty images lean on others."""
        parts = []
        for (index, member), field, local in zip(
            self.matrix.primaries(), self._observed(fields), self.model.locals, strict=True
        ):
            panel, with_noise = (
                member.panel(field),
                partial(priors.with_noise, local.covariance.noise),
            )
            noise = Apply(with_noise, Constant(0), panel.precision)
            parts.append(images.Observed(panel, self.eofs.bases[index].patterns, noise))
        days, modes = self.matrix.days, self.eofs.modes
        information, scores = images.statistics(self.job, parts, modes, np.ones(len(days)))
        information = information * normal.pack(1 + ROUNDING * np.eye(modes))
        prior = replace(self.eofs.prior, mean=np.zeros(modes))
        return self.expand(estimators.smoother(information, scores, prior, days).amplitudes)

    def temporal(self, fields: Fields) -> Fields:
        """Apply eq. 28: regress each pixel on the amplitudes."""
        parts: list[Field] = []
        for (_, member), field, local, prior in zip(
            self.matrix.primaries(),
            self._observed(fields),
            self.model.locals,
            self.loading_variances,
            strict=True,
        ):
            amplitudes = self.amplitudes[member.columns]
            (panel,) = Matrix.alone(member.record).panels_of([field])
            regression = Regression(amplitudes, local.covariance.noise / prior, 0.0)
            parts.append(
                LowRank(loadings.regress(self.job, panel, regression).patterns, amplitudes)
            )
        return Fields(parts)

    def local(self, fields: Fields) -> Fields:
        """Apply the local OI, K2."""
        triples = zip(self.model.locals, self.matrix.records, self._observed(fields), strict=True)
        return Fields([local.analyse(self.job, record, field) for local, record, field in triples])

    def scales(self) -> Scales:
        settings = self.job.settings
        data = Fields([record.anomaly for record in self.matrix.records])
        large = self.expand(self.amplitudes)
        if settings.combination == "simple":
            return Scales(large, self.local(data - large))
        mean = self.expand(np.broadcast_to(self.eofs.prior.mean, self.amplitudes.shape))
        # Any start leads to the optimum. After few iterations, DINEOF's misses less than K1 d does.
        data, in_space = data - mean, large - mean
        small = in_time = Fields([Constant(0.0)] * len(data.parts))
        for _ in range(settings.iterations + 1):
            small, in_time, in_space = in_turn(
                [self.local, self.temporal, self.spatial], data, [small, in_time, in_space]
            )
        return Scales(mean + in_space + in_time, small)

    def large_scale_variances(self) -> list[Field]:
        """Return each variable's error variance from uncertain amplitudes and loadings."""
        small = [local.covariance for local in self.model.locals]
        variances = scale_errors.of_amplitudes(self.job, self.matrix, self.eofs, small)
        for i, (_, member) in enumerate(self.matrix.primaries()):
            amplitudes, prior = self.amplitudes[member.columns], self.loading_variances[i]
            variances[i] += scale_errors.LoadingVariance.of(
                member.record, amplitudes, prior, small[i]
            )
        return variances

    def _observed(self, fields: Fields) -> list[Field]:
        return [
            restricted(field, record.anomaly)
            for field, record in zip(fields.parts, self.matrix.records, strict=True)
        ]


def _described(local: LocalModel) -> dict[str, Any]:
    """Describe a single Gaussian scale, as JSON data."""
    covariance = local.covariance
    return {
        "length_y": covariance.lengths[0, 0],
        "length_x": covariance.lengths[0, 1],
        "time_scale_days": covariance.time_terms[0, 0],
        "snr": covariance.variances[0, 0] / covariance.noise,
    }


def _fit_local(variable: Fitting, background: Field) -> LocalModel:
    """Fit the single Gaussian of appendix D, unless a sum of scales is a clear gain."""
    job, training = variable.job, variable.training
    residual = training.anomaly - background
    best = single = covariances.calibrate(job, training, residual, one_scale=True)
    if not covariances.is_set(job.settings):
        several = covariances.calibrate(job, training, residual)
        points = variable.error_tiles.run(
            *(local.trial(training, training.anomaly, [background]) for local in (single, several))
        )
        before, after = points.misses
        if variable.is_clear_gain("a sum of scales", before, after, points.images):
            best = several
    used = "this Gaussian" if best is single else "a sum of scales"
    variable.report("local", _described(single) | {"used": used})
    return best


class TwoScaleOI(JointComponent[TwoScales]):
    """It follows a reduced-space background."""

    name = "two_scale_oi"
    stores = TwoScales
    heeds = (*COVARIANCE_SETTINGS, "combination", "iterations")

    def cost(self, series: Series, settings: Settings) -> Cost:
        rounds = 1 + settings.iterations if settings.combination == "optimal" else 0
        modes = min(settings.modes or settings.max_modes, len(series.time))
        return Cost(  # The trial's rounds and the delivered ones all stay in scratch.
            mosaics=max(2 * rounds, 1),
            maps=2 * rounds * modes + 9,
            passes_over_tiles=1,
            mosaics_written=4,
            observation_reads=18,
            mosaic_reads=23,
            fit_stages=(("calibrate", 10),),
            apply_stages=(("local OI", 28),),
        )

    def fit(self, variables: Sequence[Fitting]) -> TwoScales:
        job, reduced = variables[0].job, variables[0].run.reduced
        assert reduced, "the two scales need a reduced-space background"
        members = [index for index, _ in reduced.matrix.primaries()]
        ridges = [reduced.regression(reduced.source.fit.final, index).ridge for index in members]
        with job.stage("calibrate"):
            trial = reduced.trial_on_all_pixels()
            offers = [Offer(eofs.field(), eofs) for eofs in trial.variables()]
            pairs = zip(variables, offers, strict=True)
            model = TwoScales(ridges, [_fit_local(each, offer.field) for each, offer in pairs])
            training = Matrix.of([variable.training for variable in variables])
            scales = Operators(
                job, training, trial.model, trial.estimate.amplitudes, model
            ).scales()
            for i, variable in enumerate(variables):
                points = variable.error_tiles.read(scales.large.parts[i] + scales.small.parts[i])
                background = Background(variable.training, {self.name: offers[i]}, None)
                noise = reduced.source.noise[members[i]]
                variable.trial = TrialAnalysis(background, model.locals[i], noise, points.misses[0])
        return model

    def apply(self, model: TwoScales, variables: Sequence[Filling]) -> None:
        job, reduced = variables[0].job, variables[0].run.reduced
        assert reduced, "the two scales need a reduced-space background"
        amplitudes = reduced.estimate.amplitudes
        operators = Operators(job, reduced.matrix, reduced.model, amplitudes, model)
        with job.stage("local OI"):
            scales = operators.scales()
            for variable, large, small, local in zip(
                variables, scales.large.parts, scales.small.parts, model.locals, strict=True
            ):
                assert isinstance(small, Mosaic)
                variable.large, variable.small, variable.local = large, small, local
                variable.add_variance(added_variance(job, variable.record, small))
        if job.settings.write_scales:
            with job.stage("error maps"):
                variances = operators.large_scale_variances()
            for variable, variance in zip(variables, variances, strict=True):
                variable.large_scale_variance = variance
