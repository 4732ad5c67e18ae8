"""One command for a schedule: fill, update or refit, whichever the output needs."""

import json
import logging
import time
from dataclasses import replace
from typing import Any

from xdineof.commands import fill, session, stored_covariates
from xdineof.commands.merge.job import merge_into
from xdineof.commands.merge.request import MergeRequest
from xdineof.commands.refit import refit
from xdineof.commands.retention import losses
from xdineof.commands.retention.period import in_period
from xdineof.commands.run.recipe import Recipe, Refit
from xdineof.commands.session import Report
from xdineof.commands.update import job as update
from xdineof.commands.update.drift import Upkeep
from xdineof.errors import InputError
from xdineof.execution.progress import Stages
from xdineof.output.contents import as_json
from xdineof.output.observations import StoredVariable
from xdineof.output.result import Result
from xdineof.reading import compatibility
from xdineof.settings import INHERITED, Execution, Settings
from xdineof.storage import guard
from xdineof.storage.exports import export_format
from xdineof.storage.locations import Location

log = logging.getLogger(__name__)


def run(recipe: Recipe, stages: Stages) -> Report:
    started = time.time()
    merged = _merge(recipe, recipe.merge, stages) if recipe.merge else {}
    report = _run(recipe, Location.parse(recipe.output, recipe.settings.storage_options), stages)
    report.started = started
    report.details |= merged
    return report


def _merge(recipe: Recipe, request: MergeRequest, stages: Stages) -> dict[str, Any]:
    """Bring the merged store up to date, and return its part of the summary."""
    execution = {key: getattr(recipe.settings, key) for key in Execution.model_fields}
    request = replace(request, settings=request.settings.model_copy(update=execution))
    report = merge_into(request, recipe.inputs[0], stages)
    return {"merge": {"output": report.output, "action": report.action, **report.details}}


def _run(recipe: Recipe, target: Location, stages: Stages) -> Report:
    settings, policy = recipe.settings, recipe.refit
    session.settle(target, settings)
    with guard.explained(target):
        vacant = guard.is_vacant(target)
    if vacant or (settings.overwrite and export_format(target)):
        return fill.fill(recipe.inputs, recipe.output, settings, stages)
    update.require_zarr(target)

    def bring_up_to_date() -> Report:
        return update.bring_up_to_date(
            recipe.inputs, target, settings, lambda _: settings, stages, policy.max_drift
        )

    def fit_anew(reason: str) -> Report:
        log.info("Refitting, since %s", reason)
        with compatibility.continuing(result.attrs):
            report = refit(recipe.inputs, target, settings, stages)
        report.details["refit_reason"] = reason
        return report

    result = Result.open(target)
    if changed := _changed_settings(result, settings):
        return fit_anew(f"the settings changed: {', '.join(changed)}")
    if settings.overwrite:
        return fit_anew("overwrite is set")
    # A refit that is already due comes first, so that one which was interrupted resumes.
    if reason := _due(Upkeep.of(result), policy) or stored_covariates.returned(result, settings):
        try:
            return fit_anew(reason)
        except InputError:
            log.warning("The refit is not possible; updating with the old model meanwhile")
            bring_up_to_date()
            raise
    report = bring_up_to_date()
    if reason := _due(Upkeep.of(Result.open(target)), policy):
        updated = report.details
        report = fit_anew(reason)
        report.details["images"] = updated["images"]
        for name, loss in report.details.get(losses.KEY, {}).items():
            for key, count in updated[losses.KEY][name].items():
                loss[key] += count
    return report


def _due(upkeep: Upkeep, policy: Refit) -> str | None:
    if upkeep.updated is None:  # The fit has seen every image, so another would be the same.
        return None
    if not upkeep.had_history:
        return "the fit had too few images for EOFs"
    if upkeep.has_drifted(policy.max_drift):
        return f"the drift of {upkeep.recorded()['drift']:.2f} is above {policy.max_drift:g}"
    if policy.max_age_days is not None and upkeep.age_days >= policy.max_age_days:
        return f"the fit is {upkeep.age_days:.1f} days old"
    return None


def _deciding(settings: Settings, names: list[str]) -> dict[tuple[str, str], Any]:
    """The settings that decide values, however they are spread over the run and its variables."""
    common = settings.recorded()
    values = {("", k): common[k] for k in set(common) - {*INHERITED, "var", "variables"}}
    for name in names:
        own = settings.variable(name).model_dump(exclude={"inputs", "skip_bad_files", "end"})
        values |= {(name, key): value for key, value in own.items()}
    return {key: json.loads(as_json(value)) for key, value in values.items()}


def _changed_settings(result: Result, settings: Settings) -> list[str]:
    names = [*settings.var, *(variable.name for variable in settings.variables)] or result.variables
    if set(names) != set(result.variables):
        return ["variables"]
    old, new = _deciding(result.settings, names), _deciding(settings, names)
    changed = {key[1] for key in new if new[key] != old[key]}
    # A later end only lets new images in.
    for options in map(settings.variable, result.names):
        if options.end and not changed:
            time = StoredVariable.of(result, options.name).series.time
            if not in_period(time, options, result.settings.variable(options.name)).all():
                changed.add("end")
    return sorted(changed)
