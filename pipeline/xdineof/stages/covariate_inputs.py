"""Giving a record its covariates, in the same way at a fit and at every update after it."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from uuid import uuid4

import numpy as np

from xdineof.conventions.attributes import text_of
from xdineof.conventions.units import comparable
from xdineof.cubes.fields import Apply, Field
from xdineof.cubes.record import Covariate, Record, Scaling
from xdineof.errors import InputError
from xdineof.execution.job import Job
from xdineof.reading import Series, check_values
from xdineof.reading.covariates import is_input, moved, names_of, open_covariate, place_of
from xdineof.reading.grid.placing import place
from xdineof.reading.time.pairing import Pairing, pair, step_of
from xdineof.settings import ARRAY, GivenArray, Settings, Variable
from xdineof.stages import covariates, intake
from xdineof.stages.covariates import ABSENT, Match, ValueSummary

log = logging.getLogger(__name__)

STRAY_SHARE = 0.01
"""The share of a positive field's values that noise may have put at or below zero."""
STRAY_SHARE_IF_ALIKE = 0.2
"""The share of such values that is allowed in a field with the variable's own name or units."""
COPY_SHARE = 0.99
OWN_INPUT = (
    "it is the variable's own input, which would show the fit its validation points; give "
    "another sensor or field, and keep its files apart from the input's"
)


@dataclass(frozen=True)
class CovariateModel:
    """How the fit took one covariate."""

    name: str
    scaling: Scaling | None = None
    """How the covariate is scaled, or None if the fit went without it."""
    static: bool = False
    units: str = ""
    record_step: float = 1.0
    """The variable's time step in days. The few images of an update would not show it, nor the
    covariate's own `step`."""
    step: float = 1.0
    place: str = ""
    """The covariate's absolute path, if it is local, for runs from another folder."""
    missing: bool = False
    """Whether a refit did not find it. Another refit is due once it is back."""


ByVariable = Mapping[str, Sequence[CovariateModel]]


@contextmanager
def _named(name: str, series: Series) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"the covariate {name} of {series.name} is unusable: {error}") from None


def _span(series: Series) -> str:
    return f"from {series.time.label(0)} to {series.time.label(len(series.time) - 1)}"


def _matched(
    reference: str, covariate: Series, series: Series, options: Variable, taken: CovariateModel
) -> Match:
    if is_input(reference, covariate, series, options):
        raise InputError(OWN_INPUT)
    if taken.static and len(covariate.time) > 1:
        raise InputError("it was one map at the fit, and now has several; refit the store")
    try:
        placing, pairing = place(series.grid, covariate.grid), Pairing.one_each(np.zeros(1, int))
        if not taken.static:
            pairing = pair(series.time, covariate.time, taken.record_step, taken.step)
    except InputError as error:
        raise InputError(f"it {error}") from None
    if not placing.overlaps:
        raise InputError("it does not overlap the input in space; give one that covers the region")
    if not pairing.paired.any():
        raise InputError(
            f"it does not overlap the input in time: it runs {_span(covariate)}, and the input "
            f"{_span(series)}; give one that covers the period"
        )
    return Match(reference, covariate, placing, pairing, taken.static)


def examine(
    series: Series, settings: Settings, reference: str, name: str, old: CovariateModel | None = None
) -> tuple[CovariateModel, Match]:
    """Open a covariate for a fit, or refuse it by name. A refit knows it as `old`."""
    options = settings.variable(series.name)
    if old:
        options = options.model_copy(update={"skip_bad_files": True})
        reference = moved(reference, old.place)
    with _named(name, series):
        covariate = open_covariate(reference, options, series.grid, settings.storage_options)
        units, steps = (
            text_of(covariate.attrs, "units"),
            (step_of(series.time), step_of(covariate.time)),
        )
        taken = CovariateModel(
            name, None, len(covariate.time) == 1, units, *steps, place_of(reference)
        )
        if old and taken.static:  # All that is left of a series may be one image.
            taken = replace(taken, static=old.static, step=old.step)
        return taken, _matched(reference, covariate, series, options, taken)


def _is_positive(summary: ValueSummary, match: Match, series: Series) -> bool:
    """A map has no noise, so each of its zeros is meant."""
    units = [comparable(text_of(each.attrs, "units")) for each in (match.series, series)]
    alike = match.series.name == series.variable or (units[0] and units[0] == units[1])
    allowed = 0.0 if match.static else STRAY_SHARE_IF_ALIKE if alike else STRAY_SHARE
    return bool(summary.moments[0] - summary.positive <= allowed * summary.moments[0])


def _on_workers(job: Job, record: Record, match: Match) -> Match:
    # Nothing shows that an array is still what an interrupted run was given.
    job.depend_on(repr((match.series.sources, match.series.stamps or uuid4().hex)))
    elsewhere = match.series.lazy and job.cluster.pool
    return covariates.computed(job, record, match) if elsewhere else match


def _scaled(job: Job, record: Record, match: Match) -> tuple[Scaling, Field]:
    match = _on_workers(job, record, match)
    summary, covariate = covariates.summarise(job, record, match), match.series
    if summary.moments[0]:
        extremes = -summary.low.value, summary.high.value, summary.low.times, summary.high.times
        quiet = record.options.model_copy(update={"log": True})  # --log is the variable's choice.
        statistics = int(summary.moments[0]), *intake.mean_and_std(summary.moments)
        check_values(covariate.name, *extremes, *statistics, quiet, covariate.attrs)
    logged = record.options.log and _is_positive(summary, match, record.series)
    values, moments, same = covariates.stage(job, record, match, logged, compare=True)
    if not moments[0] and record.series.level:  # The other levels may have more sea.
        log.warning("The covariate %s has no value over %s", covariate.name, record.name)
        return Scaling(logged, 0.0, 1.0), values
    if not moments[0]:
        raise InputError(
            "it has no value over the cells and times to fill; give one that overlaps them"
        )
    if same >= COPY_SHARE * moments[0]:
        raise InputError(OWN_INPUT)
    mean, std = intake.mean_and_std(moments)
    scale = std if std > 1e-6 * abs(mean) else abs(mean) or 1.0
    return Scaling(logged, intake.rounded(mean), intake.rounded(scale)), values


def _covariate(taken: CovariateModel, values: Field | None) -> Covariate:
    if values is None or taken.scaling is None:
        return Covariate(taken.name, ABSENT, taken.static)
    return Covariate(taken.name, Apply(taken.scaling.standardised, values), taken.static)


def _warn_if_short(name: str, record: Record, match: Match) -> None:
    """Empty images are not counted, since nobody expects a covariate for a forecast."""
    paired, time = np.flatnonzero(match.pairing.paired), record.time
    seen = np.flatnonzero(record.coverage)
    if not match.static and (lacking := np.sum((seen < paired[0]) | (seen > paired[-1]))):
        log.warning(
            "The covariate %s serves %s only from %s to %s; going on without it for %d images",
            *(name, record.name, time.label(paired[0]), time.label(paired[-1]), lacking),
        )


def _go_on(job: Job, error: InputError) -> None:
    job.depend_on(str(error))
    log.warning("Going on without a covariate, since %s", error)


def fit(
    job: Job, record: Record, earlier: Sequence[CovariateModel] = ()
) -> tuple[list[CovariateModel], Record]:
    """A refit goes on without those of its `earlier` covariates that are missing now."""
    references = record.options.covariate
    models, staged = [], []
    for number, (reference, name) in enumerate(zip(references, names_of(references), strict=True)):
        if reference == ARRAY and not isinstance(reference, GivenArray) and number < len(earlier):
            name = earlier[number].name  # The stored settings have lost the array's own name.
        old, match = next((model for model in earlier if model.name == name), None), None
        try:
            taken, match = examine(record.series, job.settings, reference, name, old)
            with _named(name, record.series):
                scaling, values = _scaled(job, record, match)
        except InputError as error:
            if not old:
                raise
            _go_on(job, error)
            models.append(replace(old, scaling=None, missing=match is None))
            staged.append(_covariate(models[-1], None))
            continue
        _warn_if_short(name, record, match)
        log.info(
            "%s: taking the covariate %s%s%s",
            *(record.name, name, " as one map" * taken.static, " in log10" * scaling.log),
        )
        models.append(replace(taken, scaling=scaling))
        staged.append(_covariate(models[-1], values))
    return models, replace(record, covariates=tuple(staged))


def _again(job: Job, record: Record, reference: str, taken: CovariateModel) -> Field | None:
    options = record.options.model_copy(update={"skip_bad_files": True})
    reference = moved(reference, taken.place if names_of([reference]) == [taken.name] else "")
    covariate = open_covariate(reference, options, record.grid, job.settings.storage_options)
    if taken.scaling is None:
        raise InputError("the last refit had to go without it; refit the store to use it again")
    units = text_of(covariate.attrs, "units")
    if units and taken.units and comparable(units) != comparable(taken.units):
        raise InputError(f"it is in {units}, and was in {taken.units}; refit the store")
    match = _matched(reference, covariate, record.series, options, taken)
    _warn_if_short(taken.name, record, match)
    return covariates.stage(job, record, _on_workers(job, record, match), taken.scaling.log).values


def restore(job: Job, record: Record, models: Sequence[CovariateModel]) -> Record:
    """One that is late or gone keeps its name and place, and has no values."""
    references = [*record.options.covariate, *[ARRAY] * len(models)]
    staged = []
    for taken, reference in zip(models, references, strict=False):
        values = None
        try:
            with _named(taken.name, record.series):
                values = _again(job, record, reference, taken)
        except InputError as error:
            _go_on(job, error)
        staged.append(_covariate(taken, values))
    return replace(record, covariates=tuple(staged))
