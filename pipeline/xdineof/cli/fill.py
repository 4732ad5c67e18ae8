from typing import Any

from xdineof.cli import console
from xdineof.cli.options import Inputs, Output, given, with_flags
from xdineof.settings import Settings


@with_flags(Settings.model_fields)
def fill(*inputs: Inputs, output: Output, **flags: Any) -> None:
    """Fill the gaps, and write a Zarr store or a NetCDF file."""
    settings = Settings.parse(given(flags))
    console.start(settings.quiet)
    from xdineof.api.filling import fill_output

    console.show(fill_output(inputs, output, settings), settings.quiet)
