"""The EOFs of the fills of several variables and lags together (Alvera-Azcarate et al. 2007)."""

from collections.abc import Sequence

from xdineof.components.blend import Offer
from xdineof.components.candidates import entries_of
from xdineof.components.component import JointComponent
from xdineof.components.filling import Filling
from xdineof.components.fitting import Fitting
from xdineof.components.reduced import fill_eofs
from xdineof.components.reduced.model import ReducedModel


class JointEofs(JointComponent[ReducedModel]):
    """They compete for a variable only if they are a clear gain: chance alone helps a little."""

    name = "joint_eofs"
    stores = ReducedModel

    def fit(self, variables: Sequence[Fitting]) -> ReducedModel | None:
        run = variables[0].run
        job, matrix = run.job, run.matrix()
        if len(matrix.members) == 1 or not all(r.census.has_history for r in matrix.records):
            return None
        fills = [variable.candidates.fill for variable in variables]
        noise = [variable.candidates.local.covariance.noise for variable in variables]
        with job.stage("fit EOFs"):
            fitted = fill_eofs.fit(job, matrix, fills, noise, fill_eofs.judged_columns(job, matrix))
        run.eofs, helps_any = fitted.reported, False
        for variable, eofs in zip(variables, fitted.analysis.variables(), strict=True):
            candidates, offer = variable.candidates, Offer.of_leading_modes(eofs)
            helped = candidates.blend_misses(entries_of(self.name, offer))
            if variable.is_clear_gain("joint EOFs", candidates.blend_misses(), helped):
                candidates.enter(self.name, offer)
                helps_any = True
        return fitted.analysis.model if helps_any else None

    def apply(self, model: ReducedModel, variables: Sequence[Filling]) -> None:
        run = variables[0].run
        analysis = fill_eofs.smoothed(run.job, model, run.matrix())
        for variable, eofs in zip(variables, analysis.variables(), strict=True):
            variable.offers[self.name] = Offer.of_leading_modes(eofs)
