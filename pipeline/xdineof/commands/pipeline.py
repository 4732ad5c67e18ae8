"""From opened variables to the contents of a result: the path that every fill takes."""

import logging
from collections.abc import Sequence

import numpy as np

from xdineof.conventions.attributes import numbers
from xdineof.conventions.times import SECOND
from xdineof.cubes.outcome import Analysis
from xdineof.cubes.plan import Plan
from xdineof.cubes.record import Record
from xdineof.cubes.time_axis import OutputAxis, on_axis, output_axes
from xdineof.errors import InputError
from xdineof.execution.job import Job
from xdineof.methods import METHODS, method_of
from xdineof.methods.fit import fit
from xdineof.methods.method import outline
from xdineof.methods.model import Model
from xdineof.output import diagnostics
from xdineof.output.contents import Contents, OutputVariable
from xdineof.output.directions import with_directions
from xdineof.output.frame import frames
from xdineof.output.layers import Renderer
from xdineof.output.stored_eofs import stored_eofs
from xdineof.reading import Series, compatibility
from xdineof.settings import Settings
from xdineof.stages import intake
from xdineof.stages.covariate_inputs import ByVariable

log = logging.getLogger(__name__)


def _is_set(name: str, inputs: Sequence[Series], settings: Settings) -> bool:
    """Whether a setting differs from its default, for the run or for any variable."""
    owners = settings, *(settings.variable(series.name) for series in inputs)
    default = Settings.model_fields[name].default
    return any(getattr(owner, name, default) != default for owner in owners)


def check(inputs: Sequence[Series], settings: Settings) -> None:
    """Refuse what can be seen to be wrong before any value is read."""
    frames(inputs)
    for series in inputs if compatibility.rules() > 2 else ():
        if len(classes := numbers(series.attrs, "flag_values")) > 2:
            raise InputError(
                f"{series.name} is a map of {len(classes)} classes, by its flag_values, and a fill "
                "would average them; fill each class as a variable of zeros and ones"
            )
    method = method_of(settings)
    for component in method.components:
        component.check(inputs, settings)
    of_any_method = set().union(*(each.heeded_settings for each in METHODS.values()))
    for name in sorted(of_any_method - method.heeded_settings):
        if name == "eofs" and _is_set(name, inputs, settings):
            raise InputError("--eofs needs --method projection, oi, kalman or smoother")
        if _is_set(name, inputs, settings):
            flag = name.replace("_", "-")
            log.warning("--%s has no effect on the method %s", flag, settings.method)


def extended(
    inputs: Sequence[Series], settings: Settings, through: float | None = None
) -> list[Series]:
    """With empty images at the times that `step` and `forecast` add, for any method to fill."""
    if not (settings.step or settings.forecast):
        return list(inputs)
    axes = output_axes([series.time for series in inputs], settings, through)
    return list(map(on_axis, inputs, axes))


def prepare(
    inputs: Sequence[Series], settings: Settings, through: float | None = None, fits: bool = True
) -> list[Series]:
    """On the output's time axis, and checked if the run `fits` a model."""
    if fits:
        check(inputs, settings)
    longer = extended(inputs, settings, through)
    for series in longer:
        axis = OutputAxis.of(series.time)
        shifts = abs(axis.days - axis.image_days)[axis.given]
        if moved := np.count_nonzero(shifts > SECOND):
            log.warning(
                "%s: %d images lie between steps, and are moved by up to %.3g hours",
                *(series.name, moved, 24 * shifts.max()),
            )
    return longer


def analyse(
    job: Job, inputs: Sequence[Series], plan: Plan, earlier: ByVariable | None = None
) -> Contents:
    """Stage the variables and fit the method. In a refit, `earlier` has the old covariates."""
    job.stages.follow(outline(plan.costs, is_update=False))
    with job.stage("read"):
        staged = [intake.stage(job, *pair) for pair in zip(inputs, plan.layouts, strict=True)]
    fitted = fit(job, method_of(job.settings), intake.balance(staged), earlier or {}, stored_eofs)
    flags = {variable.name: variable.gap_flags for variable in fitted.model.variables}
    summary = diagnostics.summarise(job, fitted.records, flags, fitted.diagnostics)
    limited = {r.name: r.options.bounds for r in staged if np.isfinite(r.options.interval()).any()}
    if limited:
        summary.attrs["choices"] = summary.attrs["choices"] | {"bounds": limited}
    return contents_of(job, fitted.model, fitted.records, fitted.analyses, summary)


def contents_of(
    job: Job,
    model: Model,
    records: Sequence[Record],
    analyses: Sequence[Analysis],
    summary: diagnostics.Summary,
) -> Contents:
    places = frames([record.series for record in records])
    renderers = renderers_of(job, model, records, analyses)
    return Contents(list(map(OutputVariable, records, places, renderers)), summary, model)


def renderers_of(
    job: Job, model: Model, records: Sequence[Record], analyses: Sequence[Analysis]
) -> list[Renderer]:
    renderers = [
        Renderer.of(job, record, analysis, variable.gap_flags)
        for record, analysis, variable in zip(records, analyses, model.variables, strict=True)
    ]
    return with_directions(renderers, records)
