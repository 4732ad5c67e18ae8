"""From an init file to the Fortran program's outputs."""

from pathlib import Path

from xdineof.commands.fortran import initfile, packing, writing
from xdineof.commands.fortran.outputs import outputs
from xdineof.commands.fortran.reference import Reference
from xdineof.commands.fortran.solving import Solution, solve
from xdineof.settings import Settings


def run(init: str, settings: Settings) -> tuple[Solution, list[Path]]:
    """`settings` holds the command's own flags. Returns the fit and the files written."""
    setup = initfile.load(Path(init))
    problem = packing.load(setup, settings)
    listed = outputs(setup, problem)
    writing.check(listed, [*setup.inputs(), Reference(init, Path(init))], settings.overwrite)
    solution = solve(setup, problem, settings)
    return solution, writing.write(listed, solution)
