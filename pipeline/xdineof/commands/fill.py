"""Fill files into a new store."""

from collections.abc import Sequence
from typing import Any

from xdineof.commands import pipeline, session
from xdineof.commands.session import Report
from xdineof.cubes.plan import Plan
from xdineof.errors import InputError
from xdineof.execution.job import Job
from xdineof.execution.progress import Stages
from xdineof.output import ghrsst, netcdf, writing
from xdineof.reading import Series, open_series
from xdineof.settings import Settings
from xdineof.storage.locations import Location
from xdineof.storage.workspace import Mode, Workspace

NETCDF_SUFFIXES = (".nc", ".nc4")


def deliver(
    job: Job, plan: Plan, inputs: Sequence[Series], place: Workspace, convert: Any = None
) -> dict[str, Any]:
    """Analyse, write and publish, as NetCDF if there is a way to `convert`. Returns a summary."""
    contents = pipeline.analyse(job, inputs, plan)
    with job.stage("write"):
        writing.write(job, contents, place.draft, contents.attrs(job.settings))
    with job.stage("publish"):
        if convert:
            netcdf.publish(place, convert)
        else:
            place.publish()
    return {"method": job.settings.method, **contents.summary.attrs}


def fill(inputs: Sequence[str], output: str, settings: Settings, stages: Stages) -> Report:
    target = Location.parse(output, settings.storage_options)
    as_netcdf = target.name.lower().endswith(NETCDF_SUFFIXES)
    if settings.ghrsst and not as_netcdf:
        raise InputError("--ghrsst writes NetCDF; give an output whose name ends in .nc")
    report = Report(str(target), "filled", stage_seconds=stages.seconds)
    with stages.stage("open"):
        opened = open_series(inputs, settings)
    pipeline.check(opened, settings)
    if settings.ghrsst:
        ghrsst.check(opened, settings)
    elif as_netcdf:
        netcdf.check(opened)
    mode: Mode = "overwrite" if settings.overwrite else "create"
    protected = [*session.sources_of(opened), *map(str, session.references(opened, settings))]
    with (
        session.workspace(target, mode, protected, settings) as place,
        session.running(place, opened, settings, stages) as started,
    ):
        if started:
            convert = (ghrsst.convert if settings.ghrsst else netcdf.convert) if as_netcdf else None
            report.details = deliver(*started, opened, place, convert)
    return report
