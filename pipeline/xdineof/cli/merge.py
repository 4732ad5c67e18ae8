from typing import Annotated, Any

from cyclopts import Parameter

from xdineof.cli import console
from xdineof.cli.options import given, with_flags
from xdineof.settings import Execution
from xdineof.settings.merging import READING_RULES, SELECTION

Source = Annotated[
    str,
    Parameter(
        name="[NAME=]INPUT[#VAR]",
        help="A source: swaths, grids or points, as a file, a folder, a quoted glob or a URL.",
    ),
]
Output = Annotated[
    str,
    Parameter(
        name=["--output", "-o"],
        help="A Zarr store, which a later run adds to, or a NetCDF file if it ends in .nc.",
    ),
]
OwnSettings = Annotated[
    list[str] | None,
    Parameter(
        name="--set",
        help="NAME.KEY=VALUE: a setting of one source, such as buoys.error=0.1 or "
        "modis.min_quality=5. May be repeated.",
    ),
]


@with_flags([*SELECTION, *READING_RULES, *Execution.model_fields])
def merge(
    *sources: Source,
    output: Output,
    grid: Annotated[
        str | None,
        Parameter(help="A step in degrees, or a file whose grid to take. Default: the finest."),
    ] = None,
    step: Annotated[str, Parameter(help="The length of a time step.")] = "1d",
    reference: Annotated[
        str | None, Parameter(help="The source that has no bias. Default: the first.")
    ] = None,
    per_source: OwnSettings = None,
    overwrite: Annotated[
        bool, Parameter(help="Merge anew, and replace the earlier merge.", show_default=False)
    ] = False,
    **flags: Any,
) -> None:
    """Put swaths, several sensors and buoys on one grid, without their biases, for `fill`."""
    options = given(flags) | {"grid": grid, "step": step, "reference": reference}
    quiet = bool(options.get("quiet"))
    console.start(quiet)
    from xdineof.api.merging import merge_output
    from xdineof.commands.merge.request import from_arguments

    named = from_arguments(sources, per_source or ())
    console.show(merge_output(named, output, options | {"overwrite": overwrite}), quiet)
