from typing import Annotated, Any

from cyclopts import Parameter

from xdineof.cli import console
from xdineof.cli.options import given, with_flags
from xdineof.settings import Execution


@with_flags(["workers", "scheduler", "memory_limit", "scratch", "storage_options", "quiet"])
def ensemble(
    store: Annotated[str, Parameter(name="STORE", help="The Zarr store of a fill.")],
    /,
    *,
    output: Annotated[
        str,
        Parameter(
            name=["--output", "-o"], help="A Zarr store, or a NetCDF file if it ends in .nc."
        ),
    ],
    members: Annotated[int, Parameter(help="How many members to draw.")] = 20,
    seed: Annotated[int, Parameter(help="Another seed gives other members.")] = 0,
    var: Annotated[
        list[str] | None, Parameter(help="The variable to draw. Repeatable. Default: all.")
    ] = None,
    bbox: Annotated[
        tuple[float, float, float, float] | None,
        Parameter(help="Draw only this box: WEST SOUTH EAST NORTH, in degrees."),
    ] = None,
    start: Annotated[str | None, Parameter(help="The first date to draw.")] = None,
    end: Annotated[str | None, Parameter(help="The last date to draw.")] = None,
    overwrite: Annotated[
        bool, Parameter(help="Replace an earlier ensemble.", show_default=False)
    ] = False,
    **flags: Any,
) -> None:
    """Draw fields that the observations leave possible, for the error of anything derived."""
    options = given(flags)
    quiet = Execution.parse(options).quiet
    console.start(quiet)
    from xdineof.api.deriving import ensemble_output

    asked = {"seed": seed, "var": var or (), "bbox": bbox, "start": start, "end": end}
    written = ensemble_output(
        store, output, members=members, overwrite=overwrite, **asked, **options
    )
    if not quiet:
        print(f"Drew {members} members: {written}")
