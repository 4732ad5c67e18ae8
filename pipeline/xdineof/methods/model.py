"""Fit the chosen method to staged variables, or apply a fitted one to other images."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from xdineof.cubes.fields import Constant
from xdineof.cubes.matrix import Matrix
from xdineof.cubes.outcome import Analysis, Diagnostics
from xdineof.cubes.record import Record, Scaling
from xdineof.execution.job import Array, Job
from xdineof.methods import auto, climatology, covariates, dineofoi, reduced, screening, voids
from xdineof.methods.auto import AutoModel
from xdineof.methods.climatology import Climatology
from xdineof.methods.covariates import CovariateModel
from xdineof.methods.dineofoi import CombinedModel
from xdineof.methods.reduced_model import ReducedModel
from xdineof.methods.screening import Screen
from xdineof.methods.voids import Voids
from xdineof.output.layers import gap_flags
from xdineof.stages import points
from xdineof.stages.error_map import ErrorModel

log = logging.getLogger(__name__)

CONSTANT = Analysis(Constant(0.0), None, Constant(0.0), 0.0)


@dataclass(frozen=True)
class Preparation:
    """What is done to one variable before any method sees it, in this order."""

    name: str
    scaling: Scaling
    constant: bool
    gap_flags: Array
    screen: Screen | None = None
    climatology: Climatology | None = None
    covariates: list[CovariateModel] = field(default_factory=list)


@dataclass(frozen=True)
class Model:
    """All that a store keeps of a fit. `schema` says under which names."""

    variables: list[Preparation]
    reduced: ReducedModel | None = None
    combined: CombinedModel | None = None
    auto: AutoModel | None = None
    voids: list[Voids] = field(default_factory=list)
    """For each variable that is not constant."""

    @property
    def error_models(self) -> list[ErrorModel]:
        """Of a method with a local OI, for each variable that is not constant."""
        if self.auto:
            return [own.error for own in self.auto.variables]
        return self.combined.errors if self.combined else []


@dataclass(frozen=True, eq=False)
class Fitted:
    model: Model
    records: list[Record]
    analyses: list[Analysis]
    diagnostics: Diagnostics


def _with_constants(records: Sequence[Record], analyses: Sequence[Analysis]) -> list[Analysis]:
    rest = iter(analyses)
    return [CONSTANT if record.constant else next(rest) for record in records]


def _prepare(
    job: Job, record: Record, earlier: Sequence[CovariateModel]
) -> tuple[Preparation, Record]:
    prepared = Preparation(record.name, record.scaling, record.constant, gap_flags(job, record))
    if record.constant:
        return prepared, record
    if covariates.wanted(job.settings, record.name):
        with job.stage("covariates"):
            taken, record = covariates.fit(job, record, earlier)
        prepared = replace(prepared, covariates=taken)
    if job.settings.screen:
        with job.stage("screen"):
            screen, record, count = screening.fit(job, record)
        log.info("%s: %d outliers rejected", record.name, count)
        prepared = replace(prepared, screen=screen)
    record = points.choose(job, record)
    if record.options.climatology:
        with job.stage("climatology"):
            cycle = climatology.fit(job, record, record.options.climatology)
        prepared, record = replace(prepared, climatology=cycle), cycle.remove(record)
    return prepared, record


def fit(job: Job, staged: Sequence[Record], earlier: covariates.ByVariable | None = None) -> Fitted:
    """In a refit, `earlier` has the covariates of the old model."""
    prepared = [_prepare(job, record, (earlier or {}).get(record.name, ())) for record in staged]
    model, records = Model([each for each, _ in prepared]), [record for _, record in prepared]
    varying = [record for record in records if not record.constant]
    analyses: list[Analysis] = []
    if not varying:
        days = records[0].days
        diagnostics = Diagnostics([], np.zeros((len(days), 1)), days, [0.0], [], {"modes": 0})
    elif job.settings.method == "auto":
        blended, analyses, diagnostics = auto.fit(job, Matrix.of(varying))
        model = replace(model, auto=blended)
    elif job.settings.method == "dineofoi":
        combined, analyses, diagnostics = dineofoi.fit(job, Matrix.of(varying))
        model = replace(model, combined=combined)
    else:
        found, analyses, diagnostics = reduced.fit(job, Matrix.of(varying))
        model = replace(model, reduced=found)
    with job.stage("voids"):
        pairs = zip(varying, analyses, strict=True)
        model = replace(model, voids=[Voids.fit(job, *pair, diagnostics) for pair in pairs])
    analyses = voids.applied(job, model.voids, varying, analyses)
    return Fitted(model, records, _with_constants(records, analyses), diagnostics)


def restore(job: Job, model: Model, staged: Sequence[Record]) -> list[Record]:
    """Prepare records, staged with the model's scalings and domains, as the fit's own were."""
    records = []
    for record, variable in zip(staged, model.variables, strict=True):
        record = replace(record, constant=variable.constant)
        if variable.covariates:
            with job.stage("covariates"):
                record = covariates.restore(job, record, variable.covariates)
        if variable.screen:
            with job.stage("screen"):
                record, _ = variable.screen.apply(job, record)
        records.append(variable.climatology.remove(record) if variable.climatology else record)
    return records


def apply(job: Job, model: Model, records: Sequence[Record]) -> list[Analysis]:
    """Analyse any images on the model's grids, fitting nothing anew."""
    method = model.auto or model.combined or model.reduced
    varying = [record for record in records if not record.constant]
    analyses = (
        method.apply(job, Matrix.of(list(map(voids.with_context, varying)))) if method else []
    )
    return _with_constants(records, voids.applied(job, model.voids, varying, analyses))
