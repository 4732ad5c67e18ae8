from typing import Any

from xdineof.cli import console
from xdineof.cli.options import Inputs, Output, given, with_flags
from xdineof.settings import Settings


@with_flags(Settings.model_fields)
def fill(*inputs: Inputs, output: Output, **flags: Any) -> None:
    """Fill the gaps, and write a Zarr store or a NetCDF file."""
    settings = Settings.parse(given(flags))
    stages = console.start(settings.quiet)
    from xdineof.commands import fill as job

    report = job.fill(inputs, output, settings, stages)
    report.save(settings)
    if not settings.quiet:
        console.show(report)
