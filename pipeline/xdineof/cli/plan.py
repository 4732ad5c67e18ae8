from typing import Annotated, Any

from cyclopts import Parameter

from xdineof.cli import console
from xdineof.cli.options import Inputs, given, with_flags
from xdineof.settings import Settings

Unused = Annotated[str | None, Parameter(name=["--output", "-o"], help="Accepted, and left alone.")]


@with_flags(Settings.model_fields)
def plan(*inputs: Inputs, output: Unused = None, **flags: Any) -> None:
    """Print the sizes, tasks, memory and scratch space of a fill, without computing."""
    settings = Settings.parse(given(flags))
    console.start(settings.quiet)
    from xdineof.commands.plan import describe_plan

    print(describe_plan(inputs, settings))
