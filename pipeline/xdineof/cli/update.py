from typing import Any

from xdineof.cli import console
from xdineof.cli.options import Inputs, Output, given, with_flags
from xdineof.settings import Execution, Settings


@with_flags([*Execution.model_fields, "skip_bad_files"])
def update(*inputs: Inputs, output: Output, **flags: Any) -> None:
    """Add new, late or corrected images to a store, with its own model and settings."""
    options = Settings.parse(given(flags))
    stages = console.start(options.quiet)
    from xdineof.commands.update import job

    console.close(job.update(inputs, output, options, stages), options)
