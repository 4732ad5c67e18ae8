"""Fit the chosen method to staged variables, or apply a fitted one to other images."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from xdineof.execution.job import Array, Job
from xdineof.methods import reduced
from xdineof.methods.outcome import Analysis, Diagnostics
from xdineof.methods.reduced_model import ReducedModel
from xdineof.stages import points
from xdineof.stages.fields import Constant
from xdineof.stages.matrix import Matrix
from xdineof.stages.record import Record, Scaling
from xdineof.store.cf import LAND
from xdineof.store.layers import gap_flags

CONSTANT = Analysis(Constant(0.0), None, Constant(0.0), 0.0)


@dataclass(frozen=True)
class Preparation:
    """What is done to one variable before any method sees it."""

    name: str
    scaling: Scaling
    constant: bool
    gap_flags: Array


@dataclass(frozen=True)
class Model:
    """All that a store keeps of a fit. The field names here and below are part of its format."""

    variables: list[Preparation]
    reduced: ReducedModel | None = None


@dataclass(frozen=True, eq=False)
class Fitted:
    model: Model
    records: list[Record]
    analyses: list[Analysis]
    diagnostics: Diagnostics


def _with_constants(records: Sequence[Record], analyses: Sequence[Analysis]) -> list[Analysis]:
    rest = iter(analyses)
    return [CONSTANT if record.constant else next(rest) for record in records]


def fit(job: Job, staged: Sequence[Record]) -> Fitted:
    records, variables = [], []
    for record in staged:
        records.append(record if record.constant else points.choose(job, record))
        variables.append(
            Preparation(record.name, record.scaling, record.constant, gap_flags(job, record))
        )
    model = Model(variables)
    varying = [record for record in records if not record.constant]
    if not varying:
        nothing = Diagnostics(
            [], np.zeros((len(records[0].days), 1)), records[0].days, [0.0], [], {"modes": 0}
        )
        return Fitted(model, records, _with_constants(records, []), nothing)
    found, analyses, diagnostics = reduced.fit(job, Matrix.of(varying))
    return Fitted(
        replace(model, reduced=found), records, _with_constants(records, analyses), diagnostics
    )


def restore(job: Job, model: Model, staged: Sequence[Record]) -> list[Record]:
    """Prepare records, staged with the model's scalings, as the fit's own were."""
    records = []
    for record, variable in zip(staged, model.variables, strict=True):
        domain = variable.gap_flags[0] != LAND
        records.append(replace(record, domain=domain, constant=variable.constant))
    return records


def apply(job: Job, model: Model, records: Sequence[Record]) -> list[Analysis]:
    """Analyse any images on the model's grids, fitting nothing anew."""
    varying = [record for record in records if not record.constant]
    analyses = model.reduced.apply(job, Matrix.of(varying)) if model.reduced else []
    return _with_constants(records, analyses)
