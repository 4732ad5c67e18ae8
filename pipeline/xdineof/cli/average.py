import sys
from typing import Annotated, Any

from cyclopts import Parameter

from xdineof.cli import console
from xdineof.cli.options import given, with_flags
from xdineof.settings import Execution


@with_flags(["workers", "scheduler", "memory_limit", "storage_options", "quiet"])
def average(
    store: Annotated[str, Parameter(name="OUTPUT", help="The Zarr store of a fill.")],
    /,
    *,
    var: Annotated[
        list[str] | None, Parameter(help="The variable to average. Repeatable. Default: all.")
    ] = None,
    bbox: Annotated[
        tuple[float, float, float, float] | None,
        Parameter(help="Average over this box: WEST SOUTH EAST NORTH, in degrees."),
    ] = None,
    mask: Annotated[
        str | None, Parameter(help="FILE#VAR, nonzero over the cells to average.")
    ] = None,
    output: Annotated[
        list[str] | None,
        Parameter(
            name=["--output", "-o"],
            help="A .csv, .nc or .png file or URL. Repeatable. Default: print CSV.",
        ),
    ] = None,
    overwrite: Annotated[
        bool, Parameter(help="Replace a file that is not an earlier series.", show_default=False)
    ] = False,
    **flags: Any,
) -> None:
    """Take area-weighted means over the domain, a box or a mask, with standard errors."""
    settings = Execution.parse(given(flags))
    console.start(settings.quiet)
    from xdineof.commands.average import forms, job
    from xdineof.commands.average.selection import Selection

    means = job.average(store, var or (), Selection(bbox, mask), output or (), overwrite, settings)
    if not output:
        sys.stdout.write(forms.as_csv(means).decode())
