"""Merge sources into a Dataset, a new store or file, or a store that an earlier run began."""

from math import prod
from uuid import uuid4

import numpy as np
import xarray as xr
from dask.utils import format_bytes

from xdineof.commands import session
from xdineof.commands.inputs import files_behind
from xdineof.commands.merge import store as stores
from xdineof.commands.merge.layout import TIME
from xdineof.commands.merge.preparing import Prepared, deciding, prepare, require_same_settings
from xdineof.commands.merge.request import MergeRequest
from xdineof.commands.merge.staging import Listing
from xdineof.commands.merge.store import MergedStore
from xdineof.commands.session import Report
from xdineof.errors import InputError
from xdineof.execution.job import Job
from xdineof.execution.progress import Stages
from xdineof.output import cf, netcdf
from xdineof.output.result import MERGE
from xdineof.output.writing import run_tasks
from xdineof.settings import Execution, Settings
from xdineof.storage import guard, nodes
from xdineof.storage.draft import Draft
from xdineof.storage.exports import export_format
from xdineof.storage.locations import Location
from xdineof.version import __version__


def execution_of(request: MergeRequest) -> Settings:
    given = request.settings.model_fields_set & set(Execution.model_fields)
    return Settings.parse({key: getattr(request.settings, key) for key in given})


def _listed(request: MergeRequest, store: MergedStore | None, stages: Stages) -> Listing:
    with stages.stage("open"):
        listing = Listing.of(request, store.name if store else None)
    if not store:
        listing.require_rules_to_apply()
    return listing


def merge_dataset(request: MergeRequest, stages: Stages) -> tuple[xr.Dataset, Report]:
    """Merge into memory, without a lock or checkpoints."""
    report, settings = Report(None, "merged", stage_seconds=stages.seconds), execution_of(request)
    listing = _listed(request, None, stages)
    with session.connected(settings) as cluster, session.temporary_scratch(settings) as scratch:
        cluster.check_visible(listing.paths, [scratch])
        job = Job(settings, cluster, stages)
        prepared = prepare(job, listing, None, scratch)
        assert prepared
        layout, large = prepared.layout, prepared.layout.large_variables()
        if (size := sum(4 * prod(v.shape) for v in large.values())) > cluster.memory_limit:
            raise InputError(
                f"the merge is {format_bytes(size)}, too large to hold; give an output"
            )
        cubes = [np.empty(variable.shape, variable.dtype) for variable in large.values()]
        with job.stage("write"):
            made = job.totals(prepared.maker.layers, [[(step,)] for step in prepared.work])
            for place, layers in enumerate(made):
                for cube, layer in zip(cubes, layers, strict=True):
                    cube[place] = layer
    variables = {
        name: xr.Variable(v.dims, cube, {k: a for k, a in v.attrs.items() if k != "coordinates"})
        for (name, v), cube in zip(large.items(), cubes, strict=True)
    }
    coords = {TIME: cf.time_coordinate(layout.time, TIME), **layout.coordinates()}
    report.details = prepared.summary()
    variables |= layout.source_variables(prepared.model)
    return xr.Dataset(variables, coords, prepared.attrs), report


def _keep_the_rest(draft: Draft, prepared: Prepared, store: MergedStore, output: Location) -> None:
    draft.stored = nodes.walk(output)
    draft.kept = set(draft.stored) - set(draft.paths())
    # While steps are only appended, the old metadata goes on describing a sound store.
    draft.hide = any(step.place < len(store.steps) for step in prepared.work)


def merge_into(request: MergeRequest, output: str, stages: Stages) -> Report:
    """Write a merge, or add to one. An interrupted run goes on where it was."""
    run, settings = request.settings, execution_of(request)
    target = Location.parse(output, run.storage_options)
    report = Report(str(target), "unchanged", stage_seconds=stages.seconds)
    with guard.explained(target):
        kind = export_format(target)
    if kind == "GeoTIFF":
        raise InputError("a merge is written as Zarr or NetCDF; end its name in .zarr or .nc")
    session.settle(target, settings)
    session.require_vacant_or_like(target, MERGE, "a merge")
    before = None if run.overwrite else MergedStore.open(target)
    if before:
        require_same_settings(request, before)
    listing = _listed(request, before, stages)
    mode: session.Mode = "overwrite" if run.overwrite else "update" if before else "create"
    in_memory = (data for datasets in request.data.values() for data in datasets)
    protected = [*listing.paths, *(path for data in in_memory for path in files_behind(data))]
    with (
        session.workspace(target, mode, protected, settings) as place,
        session.connected(settings) as cluster,
    ):
        if run.overwrite and not kind:
            guard.require_only_nodes(place.output, nodes.walk(place.output))
        store = before and MergedStore.open(place.output)  # Now that no other run can change it.
        job = Job(settings, cluster, stages, checkpoints=place)
        versions = [
            (e.key, uuid4().hex if e.version is None else e.version) for e in listing.entries
        ]
        grid = uuid4().hex if isinstance(run.grid, xr.DataArray | xr.Dataset) else str(run.grid)
        fingerprint = {
            "version": __version__,
            "inputs": versions,
            "settings": [deciding(request), grid],
        }
        if place.begin(fingerprint, session.executor(job.runner, False)) == "finished":
            return report
        cluster.check_visible(listing.paths, [place.folder, place.scratch])
        if not (prepared := prepare(job, listing, store, place.scratch)):
            return report
        draft = stores.draft_of(
            prepared.layout,
            prepared.attrs,
            prepared.ledger,
            prepared.model,
            prepared.maker,
            prepared.work,
            store,
        )
        with job.stage("write"):
            run_tasks(job, place, draft)
        with job.stage("publish"):
            if kind:
                place.publish_file(draft, netcdf.convert_root)
            else:
                if store:
                    _keep_the_rest(draft, prepared, store, place.output)
                else:
                    draft.stored = nodes.walk(place.output)
                place.publish(draft)
    report.details = prepared.summary()
    if prepared.work:
        report.action = "updated" if store else "merged"
    return report
