from typing import Any

import xdineof
from xdineof.cli import console
from xdineof.cli.options import Inputs, Output, given, with_flags
from xdineof.settings import Execution, Settings


@with_flags([*Execution.model_fields, "skip_bad_files", "covariate"])
def update(*inputs: Inputs, output: Output, **flags: Any) -> None:
    """Add new, late or corrected images to a store, with its own model and settings."""
    options = given(flags)
    quiet = Settings.parse(options).quiet
    console.start(quiet)
    console.show(xdineof.update(inputs, output=output, **options), quiet)
