"""Fill a series into a new store, a NetCDF file, a folder of GeoTIFFs or a Dataset."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any

import xarray as xr

from xdineof.commands import pipeline, session, stored_covariates
from xdineof.commands.inputs import Inputs, files_behind, open_inputs
from xdineof.commands.retention import losses
from xdineof.commands.session import Report
from xdineof.cubes.plan import Plan
from xdineof.errors import InputError
from xdineof.execution.job import Job
from xdineof.execution.progress import Stages
from xdineof.methods import make_plan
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
) -> dict[str, Any]:
    """Analyse, write and publish, as a store unless there is an `export`. Returns a summary.

    `kept` are root attributes that carry over from an earlier result. A `refit` also keeps what
    users have added to that.
    """
    overwrite = job.settings.overwrite
    earlier = None
    if refit:
        Additions(result := Result.open(place.output)).require_keepable(inputs, overwrite)
        earlier = stored_covariates.taken_by(result)
    contents = pipeline.analyse(job, inputs, plan, earlier)
    dropped = losses.announce(job, place.output, contents)
    with job.stage("write"):
        draft = writing.draft_of(contents, {**contents.attrs(job.settings), **(kept or {})})
        draft.message = "xdineof refit" if refit else "xdineof fill"
        additions.record_all(draft)
        draft.record |= stamps.files_record(inputs)
        writing.run_tasks(job, place, draft)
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


def fill(inputs: Inputs, output: str, settings: Settings, stages: Stages) -> Report:
    target = Location.parse(output, settings.storage_options)
    with guard.explained(target):
        kind = export_format(target)
    if settings.ghrsst and kind != "NetCDF":
        raise InputError("--ghrsst writes NetCDF; give an output whose name ends in .nc")
    report = Report(str(target), "filled", stage_seconds=stages.seconds)
    with stages.stage("open"):
        opened = open_inputs(inputs, settings)
    opened = pipeline.prepare(opened, settings)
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
    with session.workspace(target, mode, protected, settings) as place:
        if not export and settings.overwrite:
            guard.require_only_nodes(place.output, nodes.walk(place.output))
        with session.running(place, opened, settings, stages) as started:
            if started:
                report.details = deliver(*started, opened, place, export, refit=False)
    return report


def fill_dataset(inputs: Inputs, settings: Settings, stages: Stages) -> tuple[xr.Dataset, Report]:
    """A fill that writes no result, and so takes no lock and cannot be resumed."""
    report = Report(None, "filled", stage_seconds=stages.seconds)
    with stages.stage("open"):
        opened = open_inputs(inputs, settings)
    opened = pipeline.prepare(opened, settings)
    lazy = any(series.lazy for series in opened)
    with session.connected(settings) as cluster:
        plan = make_plan(opened, settings, cluster)
        place = nullcontext() if plan.in_memory else session.temporary_scratch(settings, keep=lazy)
        with place as scratch:
            cluster.check_visible(session.sources_of(opened), [scratch] if scratch else [])
            job = Job(settings, plan.cluster, stages, scratch)
            contents = pipeline.analyse(job, opened, plan)
            report.details = {"method": settings.method, **contents.summary.attrs}
            return to_dataset(job, contents, lazy), report
