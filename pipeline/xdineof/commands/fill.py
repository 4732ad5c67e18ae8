"""Fill a series into a new store, a NetCDF file, a folder of GeoTIFFs or a Dataset."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import xarray as xr

from xdineof.commands import pipeline, session, stored_covariates
from xdineof.commands.inputs import Inputs, files_behind, open_inputs
from xdineof.commands.retention import losses
from xdineof.commands.session import Report
from xdineof.commands.stored_fit import StoredFit
from xdineof.cubes.plan import Plan
from xdineof.errors import InputError
from xdineof.execution.job import Job
from xdineof.execution.progress import Stages
from xdineof.output import additions, geotiff, ghrsst, netcdf, stamps, writing
from xdineof.output.additions import Additions
from xdineof.output.dataset import to_dataset
from xdineof.output.result import Result
from xdineof.reading import Series
from xdineof.settings import Settings
from xdineof.storage import guard, nodes
from xdineof.storage.draft import Draft
from xdineof.storage.exports import export_format
from xdineof.storage.locations import Location
from xdineof.storage.workspace import Mode, Workspace

Export = Callable[[Workspace, Draft], None]
"""Publishes a draft in another format."""


def deliver(
    job: Job,
    plan: Plan,
    inputs: Sequence[Series],
    place: Workspace,
    export: Export | None = None,
    kept: Mapping[str, Any] | None = None,
    refit: bool = True,
    model: StoredFit | None = None,
) -> dict[str, Any]:
    """Analyse, write and publish, as a store unless there is an `export`. Returns a summary.

    `kept` are root attributes that carry over from an earlier result. A `refit` also keeps what
    users have added to that. With a `model`, nothing is fitted.
    """
    overwrite = job.settings.overwrite
    earlier = None
    if refit:
        Additions(result := Result.open(place.output)).require_keepable(inputs, overwrite)
        earlier = stored_covariates.taken_by(result)
    contents = (
        model.analyse(job, inputs, plan) if model else pipeline.analyse(job, inputs, plan, earlier)
    )
    dropped = losses.announce(job, place.output, contents)
    with job.stage("write"):
        draft = writing.draft_of(contents, {**contents.attrs(job.settings), **(kept or {})})
        draft.message = "xdineof refit" if refit else "xdineof fill"
        additions.record_all(draft)
        draft.record |= stamps.files_record(inputs)
        writing.run_tasks(job, place, draft)
    if model:
        model.result.require_unchanged()
    with job.stage("publish"):
        if export:
            export(place, draft)
        else:
            if refit:
                Additions(Result.open(place.output)).carry_into_refit(draft, inputs, overwrite)
            else:
                draft.stored = additions.replaced_whole(place.output)
            place.publish(draft)
    return {"method": job.settings.method, **contents.summary.attrs, **dropped}


def _opened(
    inputs: Inputs, settings: Settings, stages: Stages, model: StoredFit | None
) -> list[Series]:
    with stages.stage("open"):
        opened = model.open_inputs(inputs) if model else open_inputs(inputs, settings)
    return pipeline.prepare(opened, settings, fits=not model)


def fill(
    inputs: Inputs, output: str, settings: Settings, stages: Stages, model: StoredFit | None = None
) -> Report:
    target = Location.parse(output, settings.storage_options)
    with guard.explained(target):
        kind = export_format(target)
    if settings.ghrsst and kind != "NetCDF":
        raise InputError("--ghrsst writes NetCDF; give an output whose name ends in .nc")
    report = Report(str(target), "filled", stage_seconds=stages.seconds)
    opened = _opened(inputs, settings, stages, model)
    export: Export | None = None
    if settings.ghrsst:
        ghrsst.check(opened, settings)
        export = partial(Workspace.publish_file, convert=ghrsst.convert)
    elif kind == "NetCDF":
        netcdf.check(opened)
        export = partial(Workspace.publish_file, convert=netcdf.convert)
    elif kind == "GeoTIFF":
        geotiff.check(opened)
        export = partial(Workspace.publish_files, convert=geotiff.convert)
    mode: Mode = "overwrite" if settings.overwrite else "create"
    protected = [*session.sources_of(opened), *map(str, session.references(settings))]
    protected += files_behind(inputs)
    store = model.result.location if model else None
    protected += [str(store)] if store else []
    with session.workspace(target, mode, protected, settings) as place:
        if not export and settings.overwrite:
            guard.require_only_nodes(place.output, nodes.walk(place.output))
        with session.running(place, opened, settings, stages, store) as started:
            if started:
                report.details = deliver(*started, opened, place, export, refit=False, model=model)
    return report


def fill_dataset(
    inputs: Inputs, settings: Settings, stages: Stages, model: StoredFit | None = None
) -> tuple[xr.Dataset, Report]:
    """A fill that writes no result, and so takes no lock and cannot be resumed."""
    report = Report(None, "filled", stage_seconds=stages.seconds)
    opened = _opened(inputs, settings, stages, model)
    lazy = any(series.lazy for series in opened)
    with session.without_output(opened, settings, stages, keep=lazy) as (job, plan):
        contents = (model or pipeline).analyse(job, opened, plan)
        report.details = {"method": settings.method, **contents.summary.attrs}
        return to_dataset(job, contents, lazy), report
