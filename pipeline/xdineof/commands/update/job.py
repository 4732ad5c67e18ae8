"""Add images to a store with the model that it holds."""

import logging
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any
from uuid import uuid4

import numpy as np
import xarray as xr

from xdineof.commands import session
from xdineof.commands.inputs import Inputs, Xarray, files_behind
from xdineof.commands.retention import likeness, losses, rule, scenes
from xdineof.commands.session import Report
from xdineof.commands.stored_settings import covariates_at
from xdineof.commands.update import arrivals, drift, windows
from xdineof.commands.update.changes import Changes, line_up
from xdineof.commands.update.patching import Patch
from xdineof.commands.update.revising import revise
from xdineof.commands.update.schedule import schedules
from xdineof.commands.update.unchanged import UnchangedFiles
from xdineof.errors import InputError
from xdineof.execution.cluster import Cluster
from xdineof.execution.job import Job
from xdineof.execution.progress import Stages
from xdineof.methods import make_plan
from xdineof.methods.method import outline
from xdineof.methods.model import Model
from xdineof.output import stamps, stored_model
from xdineof.output.contents import as_json, inputs_attr
from xdineof.output.layers import outside_domain
from xdineof.output.observations import StoredVariable
from xdineof.output.result import Result
from xdineof.reading import Series, compatibility, series_from_xarray
from xdineof.settings import MAX_DRIFT, Execution, Settings
from xdineof.storage import guard
from xdineof.storage.exports import export_format
from xdineof.storage.locations import Location
from xdineof.storage.workspace import Workspace, work_folder

log = logging.getLogger(__name__)


def update(inputs: Inputs, output: str, options: Settings, stages: Stages) -> Report:
    """Of `options`, only where to run, `skip_bad_files` and `covariate` count."""

    def settings_of(result: Result) -> Settings:
        variables = []
        for variable in map(result.settings.variable, result.variables):
            changed = {
                "end": None,
                "inputs": () if isinstance(inputs, Xarray) or inputs else variable.inputs,
                "skip_bad_files": options.skip_bad_files or variable.skip_bad_files,
                "covariate": covariates_at(variable, options.covariate),
            }
            variables.append(variable.model_copy(update=changed))
        if options.covariate and not any(variable.covariate for variable in variables):
            raise InputError("the store was fitted without covariates; add them with a refit")
        execution = {key: getattr(options, key) for key in Execution.model_fields}
        return result.settings.model_copy(
            update=execution | {"var": (), "variables": tuple(variables)}
        )

    target = Location.parse(output, options.storage_options)
    report = bring_up_to_date(inputs, target, options, settings_of, stages)
    if report.details["refit_advised"] and not drift.Upkeep.of(Result.open(target)).had_history:
        log.warning(
            "The model was fitted on too few images for EOFs, and new ones have come. Refit it "
            "with `xdineof refit %s`",
            target,
        )
    elif report.details["refit_advised"]:
        log.warning(
            "The model has drifted: it misses new images by %.1f times as much as it did in "
            "validation. Refit it with `xdineof refit %s`",
            *(report.details["drift"], target),
        )
    return report


def require_zarr(target: Location) -> None:
    if kind := export_format(target):
        raise InputError(
            f"{target} is a {kind} output, which keeps no model and cannot be updated; fill a "
            "Zarr store such as out.zarr, or replace the output with --overwrite (in a recipe, "
            "overwrite = true)"
        )


def bring_up_to_date(
    inputs: Inputs,
    target: Location,
    options: Settings,
    settings_of: Callable[[Result], Settings],
    stages: Stages,
    max_drift: float = MAX_DRIFT,
) -> Report:
    """The store is opened only under its lock, so its settings are asked for then."""
    require_zarr(target)
    report = Report(str(target), "unchanged", stage_seconds=stages.seconds)
    with session.workspace(target, "update", [], options) as place, ExitStack() as stack:
        with stages.stage("open"):
            result = Result.open(place.output)
            result.prefetch_axes()
            stack.enter_context(compatibility.continuing(result.attrs, updating=True))
            settings, upkeep = settings_of(result), drift.Upkeep.of(result)
            changes = _open(inputs, result, settings)
        if any(own.added.any() or len(own.doubtful()) for own in changes):
            with session.connected(settings) as cluster:
                fitted = stored_model.read(result)
                changes = _compare(Job(settings, cluster, stages), result, fitted, changes)
                if any(own.fresh.any() for own in changes):
                    upkeep = _apply(place, cluster, settings, stages, result, fitted, changes)
                    report.action = "updated"
    report.details = {
        "images": {own.name: own.counts() for own in changes},
        **losses.told({own.name: own.loss for own in changes}),
        **describe(upkeep, max_drift),
    }
    return report


def describe(upkeep: drift.Upkeep, max_drift: float) -> dict[str, Any]:
    """For the summary."""
    recorded = upkeep.recorded()
    recorded["drift_by_variable"] = recorded.pop("variables")
    outgrown = not upkeep.had_history and upkeep.updated is not None
    return recorded | {"refit_advised": outgrown or upkeep.has_drifted(max_drift)}


def _open(inputs: Inputs, result: Result, settings: Settings) -> list[Changes]:
    stored = {name: StoredVariable.of(result, name) for name in result.names}
    if isinstance(inputs, Xarray):
        arrived = _from_xarray(inputs, result.variables, settings)
        return _lined_up(inputs, result, settings, stored, arrived)
    variables = list(map(settings.variable, result.variables))
    unchanged = UnchangedFiles(stamps.fingerprints(result.publication), stored)
    while True:
        try:
            arrived = arrivals.open_arrivals(inputs, variables, settings, unchanged)
            changes = _lined_up(inputs, result, settings, stored, arrived)
            if not unchanged.reconsider(changes):
                return changes
        except InputError:
            # A file that is refused by itself may be one to skip among the others.
            if not unchanged.open_all():
                raise


def _lined_up(
    inputs: Inputs,
    result: Result,
    settings: Settings,
    held: Mapping[str, StoredVariable],
    arrived: Mapping[str, Series],
) -> list[Changes]:
    """The images that have arrived among those that the store holds, if they belong there."""
    stored = dict(held)
    _require_same_levels(result, list(arrived.values()))
    # The sources, not the patterns: a glob may match the store, which is then passed over.
    sources = [*session.sources_of(list(arrived.values())), *files_behind(inputs)]
    guard.require_no_input_in([result.location, work_folder(result.location)], sources)
    arrived = {name: scenes.on_grid_of(stored[name].series, new) for name, new in arrived.items()}
    for name, new in arrived.items():
        old = stored[name].series
        if fault := likeness.other_grid(new, old) or likeness.other_meaning(new, old):
            source = new.sources[0] if new.sources else "the data"
            raise InputError(
                f"cannot update {result.location}: {name} in {source} {fault}; convert "
                "the input, or fill a new store"
            )
        exact = replace(old, dtype=np.result_type(old.dtype, new.dtype))
        if not np.isfinite(old.valid_range).any():  # An older store has not kept it.
            exact = replace(exact, valid_range=new.valid_range)
        stored[name] = replace(stored[name], series=exact)
    return line_up(list(stored.values()), arrived, regular=bool(settings.step))


def _require_same_levels(result: Result, arrived: Sequence[Series]) -> None:
    for variable in {series.variable for series in arrived}:
        given = [series.name for series in arrived if series.variable == variable]
        if set(given) != set(held := result.with_levels([variable])):
            raise InputError(
                f"cannot update {result.location}: the input has other levels of {variable} "
                f"({', '.join(given)}) than the store ({', '.join(held)}); give input with the "
                "same levels, or fill a new store"
            )


def _from_xarray(data: Xarray, names: list[str], settings: Settings) -> dict[str, Series]:
    """As from files, masks are not read, and some variables may have nothing new."""
    if isinstance(data, xr.DataArray) and data.name is None and len(names) == 1:
        data = data.rename(names[0])
    given = [data.name] if isinstance(data, xr.DataArray) else list(data.data_vars)
    present = [name for name in names if name in given]
    if not present:
        raise InputError(f"the data has no variable of the store; name it {' or '.join(names)}")
    for name in names:
        if name not in present:
            log.warning("The input has no images of %s", name)
    variables = tuple(settings.variable(name).model_copy(update={"mask": None}) for name in present)
    unmasked = settings.model_copy(update={"mask": None, "variables": variables})
    return {series.name: series for series in series_from_xarray(data, unmasked)}


def _compare(job: Job, result: Result, fitted: Model, changes: Sequence[Changes]) -> list[Changes]:
    compared = []
    for own, variable in zip(changes, fitted.variables, strict=True):
        if len(images := own.doubtful()):
            series = own.series(images)
            plan = make_plan([series], job.settings, job.cluster, not result.location.is_local)
            job.cluster.check_visible(series.sources, [])
            options = job.settings.variable(own.name)
            outside = outside_domain(variable.gap_flags) if options.mask else None
            terms = rule.Terms(options, options, result.attrs["format_version"], outside)
            within = Job(job.settings, plan.cluster, job.stages)
            own = own.compared(within, plan.layouts[0], terms, images)
        compared.append(own)
    return compared


def _apply(
    place: Workspace,
    cluster: Cluster,
    settings: Settings,
    stages: Stages,
    result: Result,
    fitted: Model,
    changes: Sequence[Changes],
) -> drift.Upkeep:
    planned = schedules(changes, settings)
    found = windows.find(planned, settings)
    # All windows are staged until they are written, so they are planned as one record.
    spans = zip(*(window.spans for window in found), strict=True)
    series = [own.series(np.r_[each]) for own, each in zip(planned, spans, strict=True)]
    plan = make_plan(series, settings, cluster, not result.location.is_local)
    # Without a stamp, nothing shows that an image is still what an interrupted run was given.
    marks = [uuid4().hex if own.has_unstamped else own.fresh for own in changes]
    job = session.begin(place, plan, series, settings, stages, marks)
    stages.follow(outline(plan.costs, is_update=True))
    upkeep, revisions = drift.Upkeep.of(result), []
    if job is None:
        return upkeep
    if plan.in_memory:  # Every tile of every pass would decode the same chunks again.
        with stages.stage("read"):
            fitted = stored_model.read(result, load=True)
    for window in found:
        revised, misses = revise(job, fitted, planned, window, plan.layouts)
        revisions.append(revised)
        upkeep = upkeep.after(result.names, misses)
    with stages.stage("write"):
        patch = Patch(job, result, place)
        for own, each in zip(planned, zip(*revisions, strict=True), strict=True):
            patch.variable(own, each)
        attrs = {
            "inputs": _with_inputs(result.parsed("inputs"), session.sources_of(series)),
            drift.ATTRIBUTE: as_json(upkeep.recorded()),
        }
        patch.finish(attrs)
        arrived = [each.arrived for each in changes if each.arrived]
        patch.draft.record |= stamps.files_record(arrived, stamps.fingerprints(result.publication))
    with stages.stage("publish"):
        place.publish(patch.draft)
    return upkeep


def _with_inputs(listed: list[str], sources: Sequence[str]) -> str:
    """A list that was cut short no longer says how many are left out, since they may recur."""
    half = len(listed) // 2
    if not (listed and listed[half].startswith("... ")):
        return inputs_attr([*listed, *sources])
    latest = list(dict.fromkeys(reversed([*listed[half + 1 :], *sources])))[:half]
    return as_json([*listed[:half], "... more ...", *reversed(latest)])
