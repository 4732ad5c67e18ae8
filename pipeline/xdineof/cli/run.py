from typing import Annotated, Any

from cyclopts import Parameter

from xdineof.cli import console
from xdineof.cli.options import given, with_flags
from xdineof.settings import Execution

RecipeFile = Annotated[str, Parameter(name="RECIPE", help="A TOML file. Flags override its keys.")]


@with_flags(Execution.model_fields)
def run(path: RecipeFile, /, **flags: Any) -> None:
    """Fill, update or refit, as a recipe and the state of its output require."""
    from xdineof.commands.run.recipe import load

    recipe = load(path).overridden(given(flags))
    stages = console.start(recipe.settings.quiet)
    from xdineof.commands.run import job

    console.close(job.run(recipe, stages), recipe.settings)
