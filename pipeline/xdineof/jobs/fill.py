"""Fill files into a new store."""

from collections.abc import Sequence

from xdineof.errors import InputError
from xdineof.execution.progress import Stages
from xdineof.jobs import pipeline, session
from xdineof.jobs.session import Report
from xdineof.reading import open_series
from xdineof.settings import Settings
from xdineof.storage.locations import Location
from xdineof.store import writing

NETCDF_SUFFIXES = (".nc", ".nc4")


def fill(inputs: Sequence[str], output: str, settings: Settings, stages: Stages) -> Report:
    target = Location.parse(output, settings.storage_options)
    netcdf = target.name.lower().endswith(NETCDF_SUFFIXES)
    if settings.ghrsst and not netcdf:
        raise InputError("--ghrsst writes NetCDF; give an output whose name ends in .nc")
    report = Report(str(target), "filled", stage_seconds=stages.seconds)
    with stages.stage("open"):
        opened = open_series(inputs, settings)
    pipeline.check(opened, settings)
    mode = "overwrite" if settings.overwrite else "create"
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
                place.publish()
            report.details = {"method": settings.method, **contents.summary.attrs}
    return report
