"""What every job that writes a store sets up: the lock, the cluster, a plan and checkpoints."""

import atexit
import json
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import asdict, dataclass, field
from math import prod
from typing import Any
from uuid import uuid4

from threadpoolctl import threadpool_limits

from xdineof.conventions.references import covariate_files, named_files
from xdineof.cubes.plan import Plan
from xdineof.errors import InputError
from xdineof.execution.cluster import Cluster, connect
from xdineof.execution.job import Job
from xdineof.execution.progress import Stages
from xdineof.execution.runner import Runner
from xdineof.methods import make_plan
from xdineof.output import netcdf
from xdineof.output.contents import as_json
from xdineof.reading import Series
from xdineof.reading.formats.faults import stamp_of
from xdineof.reading.references import array_digests
from xdineof.settings import Execution, Settings
from xdineof.storage import guard, nodes
from xdineof.storage.bulk import MANY_OBJECTS, Executor
from xdineof.storage.exports import export_format
from xdineof.storage.locations import Location
from xdineof.storage.publishing import is_unsettled
from xdineof.storage.workspace import Mode, Workspace, work_folder
from xdineof.version import __version__

_TASKS_PER_GRAPH = 4096


@dataclass
class Report:
    """What a job did. This is the JSON summary."""

    output: str | None
    action: str
    details: dict[str, Any] = field(default_factory=dict)
    stage_seconds: dict[str, float] = field(default_factory=dict)
    started: float = field(default_factory=time.time)

    def close(self, settings: Settings) -> dict[str, Any]:
        """The summary as JSON data, which is also saved if the settings ask for that."""
        data = asdict(self)
        data |= data.pop("details") | {"seconds": time.time() - data.pop("started")}
        summary: dict[str, Any] = json.loads(as_json(data))
        if settings.summary:
            text = json.dumps(summary, indent=2) + "\n"
            Location.parse(settings.summary, settings.storage_options).write_bytes(text.encode())
        return summary


@contextmanager
def workspace(
    output: Location, mode: Mode, sources: Sequence[str], settings: Settings
) -> Iterator[Workspace]:
    scratch = (
        Location.parse(settings.scratch, settings.storage_options) if settings.scratch else None
    )

    @contextmanager
    def connect_workers() -> Iterator[Executor]:
        with connected(settings) as cluster:
            cluster.check_visible([], [work_folder(guard.resolved(output))])
            yield executor(Runner(cluster), many_objects=True)

    file = export_format(output) is not None
    with Workspace.open(
        output,
        mode=mode,
        inputs=sources,
        scratch=scratch,
        file=file,
        connect=connect_workers,
        storage_options=settings.storage_options,
    ) as opened:
        yield opened


def executor(runner: Runner, many_objects: bool) -> Executor:
    def spread(function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
        for start in range(0, len(items), _TASKS_PER_GRAPH):
            batch = items[start : start + _TASKS_PER_GRAPH]
            yield from runner.run(function, [[(item,)] for item in batch])

    return Executor(spread, many_objects)


def settle(output: Location, settings: Settings) -> None:
    """Complete an interrupted publication, so that `output` can be looked at."""
    with guard.explained(output):
        place = guard.resolved(output)
        unsettled = is_unsettled(place, work_folder(place))
    if unsettled:
        with workspace(output, "settle", [], settings):
            pass


def require_vacant_or_like(target: Location, source: str, kind: str) -> None:
    """Refuse an output that exists, unless its attribute `source` shows it to be of this `kind`.

    A fill may hold the only copy of its observations, so no other command ever replaces one.
    """
    with guard.explained(target):
        if guard.is_vacant(target):
            return
        is_file = target.kind() == "file"
        made_by = (
            netcdf.source_of(target) if is_file else nodes.root_attributes(target).get("source")
        )
    if made_by != source:
        raise InputError(f"{target} exists and is not {kind}; choose another output")


@contextmanager
def temporary_scratch(settings: Execution, keep: bool = False) -> Iterator[Location]:
    """Give a job without an output a folder for staged data. To `keep` it is until Python exits."""
    root = Location.parse(settings.scratch or tempfile.gettempdir(), settings.storage_options)
    folder = root / f"xdineof-scratch-{uuid4().hex}"
    try:
        yield folder
    except BaseException:
        folder.remove()
        raise
    if keep:
        atexit.register(folder.remove)
    else:
        folder.remove()


@contextmanager
def without_output(
    inputs: Sequence[Series], settings: Settings, stages: Stages, keep: bool = False
) -> Iterator[tuple[Job, Plan]]:
    """Set up a job that takes no lock and cannot be resumed. `keep` is as for its scratch."""
    with connected(settings) as cluster:
        plan = make_plan(inputs, settings, cluster)
        with nullcontext() if plan.in_memory else temporary_scratch(settings, keep) as scratch:
            cluster.check_visible(sources_of(inputs), [scratch] if scratch else [])
            yield Job(settings, plan.cluster, stages, scratch), plan


def sources_of(inputs: Sequence[Series]) -> list[str]:
    return [source for series in inputs for source in series.sources]


def references(settings: Settings) -> list[Location]:
    """The files that settings name."""
    paths = [*named_files(settings), *covariate_files(settings)]
    return [Location.parse(path, settings.storage_options) for path in paths]


def _stamp(place: Location) -> str | None:
    if place.is_repository and place.exists():
        return getattr(getattr(place.zarr_store(), "session", None), "snapshot_id", None)
    if place.kind() == "directory":
        # A store of xdineof's says which publication it shows, whatever users have added.
        if shown := nodes.attributes(place, nodes.PUBLICATION).get("id"):
            return str(shown)
        place /= nodes.METADATA
    return stamp_of(place.info()) if place.exists() else None


@contextmanager
def connected(settings: Settings) -> Iterator[Cluster]:
    with connect(settings) as cluster, threadpool_limits(1, "blas"):
        yield cluster


def begin(
    place: Workspace,
    plan: Plan,
    inputs: Sequence[Series],
    settings: Settings,
    stages: Stages,
    marks: Sequence[Any] = (),
) -> Job | None:
    """A job that resumes what it can. None if an interrupted one had already been completed.

    `marks` stand for whatever else the job reads, and change when that does.
    """
    if not all(series.stamps for series in inputs):
        # Nothing shows that xarray data is still what an interrupted run was given.
        marks = [*marks, uuid4().hex]
    fingerprint = {
        "version": __version__,
        "inputs": [*((s.name, s.sources, s.stamps, s.time.days.tolist()) for s in inputs), *marks],
        "settings": settings.recorded(),
        "memory limit": [repr(plan.layouts), plan.in_memory],
    }
    # Each chunk of a variable is an object in each of about five layers, and a model has ten maps.
    objects = sum(
        (5 * each.shape[0] / each.output_chunks[0] + 10)
        * (prod(each.shape[1:]) / prod(each.output_chunks[1:]))
        for each in plan.layouts
    )
    job = Job(settings, plan.cluster, stages, checkpoints=place)
    if place.begin(fingerprint, executor(job.runner, objects > MANY_OBJECTS)) == "finished":
        return None
    plan.cluster.check_visible(sources_of(inputs), [place.folder, place.scratch])
    job.scratch = None if plan.in_memory else place.scratch  # It depends on what is resumed.
    return job


@contextmanager
def running(
    place: Workspace,
    inputs: Sequence[Series],
    settings: Settings,
    stages: Stages,
    store: Location | None = None,
) -> Iterator[tuple[Job, Plan] | None]:
    """`begin` for a fit, on the cluster that the settings ask for.

    `store` is the result that some of the inputs are read from.
    """
    with connected(settings) as cluster:
        plan = make_plan(inputs, settings, cluster, not place.output.is_local)
        # Covariates may be out of reach, and are stamped when they are staged.
        named = (Location.parse(path, settings.storage_options) for path in named_files(settings))
        marks = [*map(_stamp, named), *array_digests(settings)]
        if store:
            marks.append(_stamp(store))
        job = begin(place, plan, inputs, settings, stages, marks)
        yield (job, plan) if job else None
        if job:
            job.clear()
