from typing import Annotated, Any

from cyclopts import Parameter

from xdineof.cli import console
from xdineof.cli.options import with_flags
from xdineof.settings import Settings

Init = Annotated[str, Parameter(name="INIT", help="The init file, such as dineof.init.")]


@with_flags(("missing_value", "fit_pixels", "overwrite", "memory_limit", "quiet"))
def classic(init: Init, /, **flags: Any) -> None:
    """Run an init file of the Fortran DINEOF program, and write its files."""
    settings = Settings.parse(flags)
    console.start(settings.quiet)
    from xdineof.commands.fortran.job import run

    solution, written = run(init, settings)
    if not settings.quiet:
        modes = len(solution.singular_values)
        print(f"Method dineof, {modes} modes")
        print(f"Validation RMSE {solution.curve[modes - 1]:.4g} on {len(solution.withheld)} points")
        print(*(f"Wrote {path}" for path in written), sep="\n")
