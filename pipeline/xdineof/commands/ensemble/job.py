"""Draw the members of an ensemble from a store, and return or write them."""

import shutil
from math import prod
from typing import Annotated

import xarray as xr
from dask.utils import format_bytes
from pydantic import BeforeValidator, Field

from xdineof.commands import session
from xdineof.commands.ensemble import lazy, writing
from xdineof.commands.ensemble.cutouts import Box, Cutout
from xdineof.commands.ensemble.layout import EnsembleVariable, root_attrs
from xdineof.commands.ensemble.members import Members
from xdineof.commands.ensemble.stored_fills import cluster_for, drawables, settings_for
from xdineof.commands.keywords import listed
from xdineof.cubes.plan import PROCESS_BYTES
from xdineof.cubes.regions import extent
from xdineof.errors import InputError
from xdineof.execution.job import Job
from xdineof.execution.progress import Stages
from xdineof.output import additions, levels, netcdf
from xdineof.output.filled import Filled
from xdineof.output.result import ENSEMBLE, Result
from xdineof.output.writing import run_tasks
from xdineof.settings import Date, Execution
from xdineof.storage import guard, nodes
from xdineof.storage.exports import export_format
from xdineof.storage.locations import Location
from xdineof.version import __version__

MOST_MEMBERS = 10_000
MOST_TASKS = 500_000
"""A client needs about 1 kB for each task of a graph, and a scheduler several times that."""
BYTES_PER_TILE_CELL = 110
DISK_COPIES = 2.3
"""While an ensemble is written, its errors lie in scratch beside it."""


class Drawing(Execution):
    members: int = Field(default=20, ge=1, le=MOST_MEMBERS)
    seed: int = Field(default=0, ge=0, lt=2**31)
    var: Annotated[tuple[str, ...], BeforeValidator(listed)] = ()
    bbox: Box | None = None
    start: Date | None = None
    end: Date | None = None
    overwrite: bool = False


def _variables(job: Job, result: Result, request: Drawing) -> list[EnsembleVariable]:
    names = list(dict.fromkeys(result.with_levels(request.var) or result.names))
    parts = [
        Cutout.of(Filled.open(result, name), request.bbox, request.start, request.end)
        for name in names
    ]
    by_variable: dict[str, list[Members]] = {}
    for drawable, part in zip(drawables(job, result, names), parts, strict=True):
        slot = levels.slot_of(result.stacks, name := drawable.variable.name)
        by_variable.setdefault(slot.stack.variable if slot else name, []).append(
            Members(drawable, part)
        )
    variables = [EnsembleVariable.of(result, *pair) for pair in by_variable.items()]
    _require_room(job, variables, request.members)
    return variables


def _bytes(variables: list[EnsembleVariable], count: int) -> int:
    return 4 * count * sum(prod(each.part.shape) for v in variables for each in v.levels)


def _too_large(variables: list[EnsembleVariable], count: int, reason: str) -> InputError:
    return InputError(
        f"{count} members are {format_bytes(_bytes(variables, count))}, {reason}; draw fewer, or a "
        "part with --bbox, --start and --end"
    )


def _require_room(job: Job, variables: list[EnsembleVariable], count: int) -> None:
    every = [each for variable in variables for each in variable.levels]
    tasks = count * sum(len(each.tiles) + prod(map(len, each.spans)) for each in every)
    if tasks > MOST_TASKS:
        raise _too_large(variables, count, f"in {tasks:,} tasks, and the limit is {MOST_TASKS:,}")
    cells = max((prod(extent(tile.window)) for each in every for tile in each.tiles), default=0)
    threads = -(-job.cluster.threads // job.cluster.workers)
    if (needed := PROCESS_BYTES + threads * cells * BYTES_PER_TILE_CELL) > job.cluster.memory_limit:
        raise InputError(
            f"drawing these members needs --memory-limit {-(-needed // 10**6)}MB or more"
        )


def _require_disk(folder: Location, variables: list[EnsembleVariable], count: int) -> None:
    needed = int(DISK_COPIES * _bytes(variables, count))
    if folder.is_local and needed > (free := shutil.disk_usage(folder.path).free):
        reason = f"and writing them takes {format_bytes(needed)} where {format_bytes(free)} is free"
        raise _too_large(variables, count, reason)


def draw(store: str, request: Drawing, stages: Stages) -> xr.Dataset:
    """Return the members as a lazy Dataset."""
    result = Result.open(Location.parse(store, request.storage_options))
    with cluster_for(result, request) as cluster:
        variables = _variables(Job(settings_for(result, request), cluster, stages), result, request)
    dataset = lazy.as_dataset(variables, request.members, request.seed)
    return dataset.assign_attrs(root_attrs(result, list(map(str, dataset)), request.seed))


def write(store: str, output: str, request: Drawing, stages: Stages) -> Location:
    """Write the members. An interrupted run goes on where it was."""
    result = Result.open(Location.parse(store, request.storage_options))
    target, settings = (
        Location.parse(output, request.storage_options),
        settings_for(result, request),
    )
    with guard.explained(target):
        kind = export_format(target)
    if kind == "GeoTIFF":
        raise InputError("an ensemble is written as Zarr or NetCDF; end its name in .zarr or .nc")
    if guard.contains(guard.resolved(result.location), guard.resolved(target)):
        raise InputError(f"{target} is or lies in the store itself; choose another output")
    mode: session.Mode = "overwrite" if request.overwrite else "create"
    with (
        session.workspace(target, mode, [store], settings) as place,
        cluster_for(result, request) as cluster,
    ):
        if request.overwrite:
            session.require_vacant_or_like(place.output, ENSEMBLE, "an ensemble")
            if not kind:
                guard.require_only_nodes(place.output, nodes.walk(place.output))
        variables = _variables(Job(settings, cluster, stages), result, request)
        _require_disk(place.folder, variables, request.members)
        job = Job(settings, cluster, stages, checkpoints=place)
        asked = request.model_dump(exclude={*Execution.model_fields, "overwrite"})
        fingerprint = {
            "version": __version__,
            "store": result.publication.get("id"),
            "settings": asked,
        }
        if place.begin(fingerprint, session.executor(job.runner, many_objects=True)) == "finished":
            return target
        cluster.check_visible([], [place.folder, place.scratch])
        job.scratch = place.scratch
        attrs = root_attrs(result, [variable.name for variable in variables], request.seed)
        draft = writing.draft_of(job, variables, request.members, request.seed, attrs)
        with job.stage("write"):
            run_tasks(job, place, draft)
        result.require_unchanged()
        with job.stage("publish"):
            if kind:
                place.publish_file(draft, netcdf.convert_root)
            else:
                draft.stored = additions.replaced_whole(place.output)
                place.publish(draft)
        job.clear()
    return target
