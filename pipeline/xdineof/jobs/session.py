"""What every job that writes a store sets up: the lock, the cluster, a plan and checkpoints."""

import json
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from typing import Any

from threadpoolctl import threadpool_limits

from xdineof import __version__
from xdineof.execution.cluster import connect
from xdineof.execution.job import Job
from xdineof.execution.progress import Stages
from xdineof.reading import Series
from xdineof.reading.sources import stamp_of
from xdineof.settings import Settings
from xdineof.stages.plan import Plan, make_plan
from xdineof.storage.locations import Location
from xdineof.storage.retry import retrying
from xdineof.storage.workspace import Mode, Workspace
from xdineof.store.contents import as_json


@dataclass
class Report:
    """What a job did. This is the JSON summary."""

    output: str
    action: str
    details: dict[str, Any] = field(default_factory=dict)
    stage_seconds: dict[str, float] = field(default_factory=dict)
    started: float = field(default_factory=time.time)

    def save(self, settings: Settings) -> None:
        if settings.summary:
            data = asdict(self)
            data |= data.pop("details") | {"seconds": time.time() - data.pop("started")}
            text = json.dumps(json.loads(as_json(data)), indent=2) + "\n"
            Location.parse(settings.summary, settings.storage_options).write_bytes(text.encode())


@contextmanager
def workspace(
    output: Location, mode: Mode, sources: Sequence[str], settings: Settings
) -> Iterator[Workspace]:
    scratch = (
        Location.parse(settings.scratch, settings.storage_options) if settings.scratch else None
    )
    with Workspace.open(output, mode=mode, inputs=sources, scratch=scratch) as opened:
        yield opened


def sources_of(inputs: Sequence[Series]) -> list[str]:
    return [source for series in inputs for source in series.sources]


def references(inputs: Sequence[Series], settings: Settings) -> list[Location]:
    """The files that settings name."""
    options = [settings.variable(series.name) for series in inputs]
    named = [text for o in options for text in (o.mask, o.validation, o.climatology) if text]
    paths = [text.rpartition("#")[0] for text in named if "#" in text]
    if settings.eofs not in ("dineof", "pairwise"):
        paths.append(settings.eofs)
    return [Location.parse(path, settings.storage_options) for path in paths if path]


def _stamp(place: Location) -> str | None:
    target = place / "zarr.json" if place.kind() == "directory" else place
    return stamp_of(retrying(target.fs.info, target.path)) if target.exists() else None


@contextmanager
def running(
    place: Workspace, inputs: Sequence[Series], settings: Settings, stages: Stages
) -> Iterator[tuple[Job, Plan] | None]:
    """A job that resumes what it can. None if an interrupted one had already been completed."""
    with connect(settings) as cluster, threadpool_limits(1, "blas"):
        plan = make_plan(inputs, settings, cluster)
        fingerprint = {
            "version": __version__,
            "inputs": [(s.name, s.sources, s.stamps, s.time.days.tolist()) for s in inputs]
            + [_stamp(place) for place in references(inputs, settings)],
            "settings": settings.recorded(),
            "memory limit": [repr(plan.layouts), plan.in_memory],
        }
        if place.begin(fingerprint) == "finished":
            yield None
            return
        cluster.check_visible(sources_of(inputs), [place.folder, place.scratch])
        scratch = None if plan.in_memory else place.scratch
        yield Job(settings, plan.cluster, stages, scratch, place), plan
