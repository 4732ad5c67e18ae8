from typing import Annotated, Any

from cyclopts import Parameter

import xdineof
from xdineof.cli import console
from xdineof.cli.options import given, with_flags
from xdineof.commands.stored_settings import FIXED
from xdineof.settings import Settings

Store = Annotated[str, Parameter(name="OUTPUT", help="The Zarr store of a fill.")]


# The fixed settings are parsed too, so that the refusal can say why.
@with_flags(Settings.model_fields, hidden=FIXED, defaults=False)
def refit(output: Store, /, **flags: Any) -> None:
    """Fit a store anew from its own observations. Flags replace the store's settings."""
    options = given(flags)
    quiet = Settings.parse(options).quiet
    console.start(quiet)
    console.show(xdineof.refit(output, **options), quiet)
