from typing import Annotated, Any

from cyclopts import Parameter

from xdineof.cli import console
from xdineof.cli.options import HELP_GROUPS, Inputs, Output, given, with_flags
from xdineof.settings import Settings

Model = Annotated[
    str | None,
    Parameter(
        help="Apply the model of this store, which is left alone, and fit none.",
        group=HELP_GROUPS[-1],
    ),
]


@with_flags(Settings.model_fields)
def fill(
    *inputs: Inputs,
    output: Annotated[Output, Parameter(group=HELP_GROUPS[0])],
    model: Model = None,
    **flags: Any,
) -> None:
    """Fill the gaps, and write a Zarr store, a NetCDF file or GeoTIFFs.

    For example: `xdineof fill downloads/ -o filled.zarr --var chlor_a --log`
    """
    settings = Settings.parse(given(flags))
    console.start(settings.quiet)
    from xdineof.api.filling import fill_output

    console.show(fill_output(inputs, output, settings, model), settings.quiet)
