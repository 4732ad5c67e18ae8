from json import dumps
from typing import Annotated, Any

from cyclopts import Parameter

import xdineof
from xdineof.cli import console
from xdineof.cli.options import HELP_GROUPS, Inputs, given, with_flags
from xdineof.settings import Settings

_NOT_COMPARED = (
    *("method", "write_scales", "max_gap", "max_error", "step", "forecast", "keep_observed"),
    *("ghrsst", "disk_cache", "summary"),
)
_FIRST = Parameter(group=HELP_GROUPS[0])


@with_flags(name for name in Settings.model_fields if name not in _NOT_COMPARED)
def compare(
    *inputs: Inputs,
    method: Annotated[
        list[str] | None, _FIRST, Parameter(help="A method to try. Repeatable. Default: all.")
    ] = None,
    output: Annotated[
        list[str] | None,
        _FIRST,
        Parameter(
            name=["--output", "-o"],
            help="A .png of the RMSE by distance, a .json of the scores, or a .nc of the hidden "
            "observations. Repeatable.",
        ),
    ] = None,
    json: Annotated[bool, _FIRST, Parameter(help="Print JSON.", show_default=False)] = False,
    **flags: Any,
) -> None:
    """Hide observations under real cloud shapes, and score each method on them."""
    options = given(flags)
    console.start(Settings.parse(options).quiet)
    from xdineof.commands.compare import forms

    comparison = xdineof.compare(inputs, method=method or (), output=output, **options)
    print(dumps(forms.as_data(comparison)) if json else forms.as_text(comparison))
