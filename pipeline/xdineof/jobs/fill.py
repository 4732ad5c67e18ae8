"""Fill files into a new store."""

from collections.abc import Sequence

from xdineof.errors import InputError
from xdineof.execution.progress import Stages
from xdineof.jobs import pipeline, session
from xdineof.jobs.session import Report
from xdineof.reading import open_series
from xdineof.settings import Settings
from xdineof.storage.locations import Location
from xdineof.storage.workspace import Mode
from xdineof.store import ghrsst, netcdf, writing

NETCDF_SUFFIXES = (".nc", ".nc4")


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
            job, plan = started
            contents = pipeline.analyse(job, opened, plan)
            with stages.stage("write"):
                writing.write(job, contents, place.draft, contents.attrs(settings))
            with stages.stage("publish"):
                if as_netcdf:
                    netcdf.publish(place, ghrsst.convert if settings.ghrsst else netcdf.convert)
                else:
                    place.publish()
            report.details = {"method": settings.method, **contents.summary.attrs}
    return report
