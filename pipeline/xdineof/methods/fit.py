"""Fitting a method to staged variables, one component after another."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from xdineof.components.filling import VariableFit
from xdineof.components.fitting import Fitting, RunFit
from xdineof.components.reduced.sources import StoredEofs
from xdineof.cubes.outcome import Analysis, Diagnostics
from xdineof.cubes.record import Record
from xdineof.execution.job import Job
from xdineof.methods import apply
from xdineof.methods.method import Method
from xdineof.methods.model import Model, VariableModel
from xdineof.stages import covariate_inputs, pixel_counts, points
from xdineof.stages.covariate_inputs import ByVariable


@dataclass(frozen=True, eq=False)
class Fitted:
    model: Model
    records: list[Record]
    """The prepared records, with their validation points."""
    analyses: list[Analysis]
    diagnostics: Diagnostics


def _fit_backgrounds(method: Method, variables: Sequence[Fitting]) -> None:
    if waiting := [variable for variable in variables if not variable.has_backgrounds]:
        for background in method.backgrounds:
            background.fit_all(waiting)
    for variable in waiting:
        variable.has_backgrounds = True


def _fit_analysis(method: Method, run: RunFit) -> None:
    """Fit all components up to the errors. None of them sees the values at validation points."""
    variables = run.variables
    run.matrix()  # This refuses lags and calendars that do not go together, before any long pass.
    for component in method.preparation:
        component.fit_all(variables)
    for variable in variables:
        variable.prepared = variable.record
    for component in method.corrections:
        component.fit_all(variables)
    run.fit_backgrounds(variables)
    for variable in variables:
        if variable.candidates.entries:
            variable.blend, listing = variable.candidates.weigh()
            variable.report("candidates", listing)
    for component in method.residuals:
        component.fit_all(variables)
    for variable in variables:
        variable.candidates.discard_fill()
    method.errors.fit_all(variables)
    method.ensembles.fit_all(variables)


def _model(run: RunFit, staged: Sequence[VariableModel]) -> Model:
    fits = {
        variable.record.name: VariableFit(
            variable.record.step, variable.candidates.fitted_means, variable.blend, variable.states
        )
        for variable in run.variables
    }
    return Model([replace(each, fit=fits.get(each.name)) for each in staged], run.states)


def _diagnostics(run: RunFit) -> Diagnostics:
    eofs = run.eofs or next((variable.eofs for variable in run.variables if variable.eofs), None)
    for variable in run.variables:
        if decisions := variable.validator.recorded():
            variable.report("decisions", decisions)
    scores = {each.record.name: each.score for each in run.variables if each.score}
    return Diagnostics(eofs, scores, (eofs.choices if eofs else {"modes": 0}) | run.choices)


def fit(
    job: Job, method: Method, staged: Sequence[Record], earlier: ByVariable, stored_eofs: StoredEofs
) -> Fitted:
    """Fit the method, and analyse all observations with it.

    In a refit, `earlier` has the covariates of the old model.
    """
    run, described = RunFit(job, stored_eofs, partial(_fit_backgrounds, method)), []
    for record in staged:
        model = VariableModel(record.name, record.scaling, pixel_counts.gap_flags(job, record))
        if not record.constant:
            if record.options.covariate and "covariate" in method.heeded_settings:
                with job.stage("covariates"):
                    taken, record = covariate_inputs.fit(job, record, earlier.get(record.name, ()))
                model = replace(model, covariates=taken)
            run.variables.append(Fitting(run, points.choose(job, record)))
        described.append(model)
    if not run.variables:
        return Fitted(
            Model(described), list(staged), apply.analyses_of(staged, []), _diagnostics(run)
        )

    _fit_analysis(method, run)
    prepared = {variable.record.name: variable.prepared for variable in run.variables}
    records = [prepared.get(record.name, record) for record in staged]
    fitted = _model(run, described)
    filled = apply.start(job, fitted, records, run).variables
    apply.analyse(method, filled)
    with job.stage("voids"):
        # Their components are fitted to the analysis, and add their states to those of the model.
        for variable, filling in zip(run.variables, filled, strict=True):
            variable.analysis = filling.analysis
        for component in method.voids:
            component.fit_all(run.variables)
        apply.complete(method, filled)
    return Fitted(fitted, records, apply.analyses_of(records, filled), _diagnostics(run))
