import sys
from typing import Annotated, Any

from cyclopts import Parameter

from xdineof.cli import console
from xdineof.cli.options import given, with_flags
from xdineof.errors import InputError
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
    period: Annotated[
        str | None,
        Parameter(help="Also average in time: month, season, year, all or a duration such as 8d."),
    ] = None,
    maps: Annotated[
        bool,
        Parameter(help="Average each cell in time alone. Needs -o FILE.nc.", show_default=False),
    ] = False,
    members: Annotated[
        int | None,
        Parameter(help="How many members of an ensemble give the errors. Default: 20 to 100."),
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
    """Take means over a region, in periods of time or both, with standard errors."""
    options = given(flags)
    if maps and not output:
        raise InputError("--maps writes NetCDF; give an output, as in -o means.nc")
    console.start(Execution.parse(options).quiet)
    from xdineof.api.deriving import average_series
    from xdineof.commands.average.forms import as_csv

    options |= {"period": period, "maps": maps, "members": members}
    means, _ = average_series(
        store, var=var or (), bbox=bbox, mask=mask, output=output, overwrite=overwrite, **options
    )
    if not output:
        sys.stdout.write(as_csv(means).decode())
