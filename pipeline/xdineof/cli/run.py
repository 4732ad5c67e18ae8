from typing import Annotated, Any

from cyclopts import Parameter

import xdineof
from xdineof.cli import console
from xdineof.cli.options import given, with_flags
from xdineof.settings import Execution

RecipeFile = Annotated[str, Parameter(name="RECIPE", help="A TOML file. Flags override its keys.")]


@with_flags(Execution.model_fields)
def run(path: RecipeFile, /, **flags: Any) -> None:
    """Fill, update or refit, as a recipe and the state of its output require."""
    from xdineof.commands.run.recipe import load

    recipe: Any = load(path).overridden(given(flags))
    console.start(recipe.settings.quiet)
    console.show(xdineof.run(recipe), recipe.settings.quiet)
