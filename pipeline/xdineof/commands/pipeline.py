"""From opened variables to the contents of a result: the path that every fill takes."""

import logging
from collections.abc import Sequence

import numpy as np

from xdineof.commands.stored_settings import KAPLAN
from xdineof.conventions.times import SECOND
from xdineof.cubes.plan import Plan
from xdineof.cubes.time_axis import OutputAxis, on_axis, output_axes
from xdineof.errors import InputError
from xdineof.execution.job import Job
from xdineof.methods import covariates, model, schema
from xdineof.methods.voids import EACH_IMAGE_ALONE
from xdineof.output import diagnostics
from xdineof.output.contents import Contents, OutputVariable
from xdineof.output.frame import frames
from xdineof.output.layers import Renderer
from xdineof.reading import Series
from xdineof.settings import Settings
from xdineof.stages import dineof, intake

log = logging.getLogger(__name__)

METHODS_THAT_USE = {
    ("filter_alpha", "filter_steps", "tolerance", "max_iterations"): (
        "dineof",
        "dineofoi",
        *KAPLAN,
    ),
    ("length_km", "time_scale", "snr"): ("auto", "dineofoi"),
    ("combination", "iterations"): ("dineofoi",),
    ("beta",): KAPLAN,
}


def check(inputs: Sequence[Series], settings: Settings) -> None:
    """Refuse what can be seen to be wrong before any value is read."""
    frames(inputs)
    for series in inputs:
        if len(series.time) < dineof.FEWEST_IMAGES:
            raise InputError(
                f"too few images: {series.name} has {len(series.time)}, and a fill needs at least "
                f"{dineof.FEWEST_IMAGES}; give more files or a longer period"
            )
    if len(inputs) == 1:
        images, rows, columns = inputs[0].shape
        dineof.most_modes(
            settings, images, rows * columns * len(settings.variable(inputs[0].name).lags)
        )
    if settings.eofs != "dineof" and settings.method not in KAPLAN:
        raise InputError("--eofs needs --method projection, oi, kalman or smoother")
    for names, methods in METHODS_THAT_USE.items():
        for name in names if settings.method not in methods else ():
            if getattr(settings, name) != Settings.model_fields[name].default:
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
    inputs: Sequence[Series], settings: Settings, through: float | None = None
) -> list[Series]:
    """Checked, and on the output's time axis."""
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
    if settings.method in EACH_IMAGE_ALONE and (settings.step or settings.forecast):
        log.warning(
            "The method %s does not link images in time, so it fills added dates with the mean "
            "field; auto or smoother would do better",
            settings.method,
        )
    return longer


def analyse(
    job: Job, inputs: Sequence[Series], plan: Plan, earlier: covariates.ByVariable | None = None
) -> Contents:
    with job.stage("read"):
        staged = [intake.stage(job, *pair) for pair in zip(inputs, plan.layouts, strict=True)]
    fitted = model.fit(job, intake.balance(staged), earlier)
    flags = [variable.gap_flags for variable in fitted.model.variables]
    parts = [
        OutputVariable(record, frame, Renderer.of(job, record, analysis, own))
        for record, frame, analysis, own in zip(
            fitted.records, frames(inputs), fitted.analyses, flags, strict=True
        )
    ]
    varying = [index for index, record in enumerate(fitted.records) if not record.constant]
    summary = diagnostics.summarise(
        job,
        [fitted.records[i] for i in varying],
        [flags[i] for i in varying],
        fitted.diagnostics,
        inputs[0].time.calendar,
    )
    limited = {r.name: r.options.bounds for r in staged if np.isfinite(r.options.interval()).any()}
    if limited:
        summary.attrs["choices"] = summary.attrs["choices"] | {"bounds": limited}
    return Contents(parts, summary, fitted.diagnostics.days, schema.encode(fitted.model))
