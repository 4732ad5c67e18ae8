"""Applying a fitted model to any images on its grids."""

from collections.abc import Sequence
from dataclasses import replace

from xdineof.components.filling import Filling, RunFill
from xdineof.components.fitting import RunFit
from xdineof.cubes.fields import Constant
from xdineof.cubes.outcome import Analysis
from xdineof.cubes.record import EVERYTHING, Record
from xdineof.execution.job import Job
from xdineof.methods.method import Method
from xdineof.methods.model import Model
from xdineof.stages import covariate_inputs

CONSTANT = Analysis(Constant(0.0), None, Constant(0.0), 0.0)


def start(job: Job, model: Model, records: Sequence[Record], fit: RunFit | None = None) -> RunFill:
    """Pair each record that is not constant with what the fit has left for it."""
    run = RunFill(job, model.states, fit)
    pairs = zip(model.variables, records, strict=True)
    run.variables = [
        Filling(run, variable.fit, record) for variable, record in pairs if variable.fit
    ]
    return run


def prepare(job: Job, method: Method, model: Model, staged: Sequence[Record]) -> list[Record]:
    """Prepare records, staged with the model's scalings and domains, as the fit's own were."""
    records = []
    for record, variable in zip(staged, model.variables, strict=True):
        if variable.covariates:
            with job.stage("covariates"):
                record = covariate_inputs.restore(job, record, variable.covariates)
        records.append(replace(record, constant=variable.constant))
    variables = start(job, model, records).variables
    for component in method.preparation if variables else ():
        component.apply_all(variables)
    prepared = {variable.record.name: variable.record for variable in variables}
    return [replace(prepared.get(r.name, r), wanted=r.wanted) for r in records]


def analyse(method: Method, variables: Sequence[Filling]) -> None:
    """Take the variables from their prepared records to an analysis with errors."""
    for variable in variables:
        if any(each.reads_context and each.name in variable.states for each in method.components):
            variable.wanted = EVERYTHING
    for component in (*method.corrections, *method.backgrounds):
        component.apply_all(variables)
    for variable in variables:
        variable.blend_offers()
    for component in (*method.residuals, method.errors):
        component.apply_all(variables)
    for variable in variables:
        by_corrections = variable.record.removed[len(variable.prepared.removed) :]
        variable.analysis = variable.analysis.putting_back(by_corrections)


def complete(method: Method, variables: Sequence[Filling]) -> None:
    """Revise the analyses in voids, and put back the parts that the preparation took out."""
    for component in method.voids:
        component.apply_all(variables)
    for variable in variables:
        variable.analysis = variable.analysis.putting_back(variable.prepared.removed)


def analyses_of(records: Sequence[Record], variables: Sequence[Filling]) -> list[Analysis]:
    """List the analysis of every record, the constant ones included."""
    analyses = {variable.record.name: variable.analysis for variable in variables}
    return [analyses.get(record.name, CONSTANT) for record in records]


def apply(job: Job, method: Method, model: Model, prepared: Sequence[Record]) -> list[Analysis]:
    """Analyse records that `prepare` gave. Each analysis is of the whole, with no part left out."""
    if variables := start(job, model, prepared).variables:
        analyse(method, variables)
        with job.stage("voids"):
            complete(method, variables)
    return analyses_of(prepared, variables)
