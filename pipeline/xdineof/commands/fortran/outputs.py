"""The Fortran program's output files: where each goes, and what it holds."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from xdineof.commands.fortran.initfile import Setup
from xdineof.commands.fortran.packing import Problem
from xdineof.commands.fortran.reference import Reference
from xdineof.commands.fortran.solving import Solution


@dataclass(frozen=True)
class Output:
    target: Reference
    make: Callable[[Solution], np.ndarray | str]
    """Called only when it is written, so that only one file's arrays exist at a time."""
    dims: tuple[str | None, ...] = ()
    """The input's names for its dimensions, for a file that has those already."""
    is_text: bool = False


def outputs(setup: Setup, problem: Problem) -> list[Output]:
    """In the order of writing, which decides how NetCDF dimensions are numbered."""
    file, names = setup.in_output, [variable.dims for variable in problem.variables]
    listed = [
        Output(target, partial(_result, setup, problem, index), names[index])
        for index, target in enumerate(setup.results)
    ]
    if setup.eof:
        assert setup.eof_sigma and setup.eof_v
        listed += [
            Output(setup.eof_sigma, lambda found: found.singular_values),
            Output(setup.eof_v, lambda found: found.temporal, (None, *names[0][:1])),
            *(
                Output(target, partial(_spatial, problem, index), (None, *names[index][1:]))
                for index, target in enumerate(setup.eof_u)
            ),
            Output(file("DINEOF_diagnostics.nc", "varEx"), partial(_explained, problem)),
            Output(file("DINEOF_diagnostics.nc", "valc"), lambda found: _curve(setup, found)[1:]),
        ]
    return [
        *listed,
        Output(file("valc.dat"), partial(_curve, setup)),
        Output(file("CVpoints_initial.dat"), lambda found: found.withheld),
        Output(file("CVpoints_best_estimate.dat"), lambda found: found.predicted),
        Output(file("meandata.val"), lambda _: f"{fortran_real(problem.mean)}\n", is_text=True),
        Output(
            file("neofretained.val"),
            lambda found: f"{len(found.singular_values):3}\n",
            is_text=True,
        ),
    ]


def _result(setup: Setup, problem: Problem, index: int, found: Solution) -> np.ndarray:
    variable = problem.variables[index]
    values = problem.split(found.analysis)[index].astype(float)
    values *= problem.scales[index]
    values += problem.offsets[index]
    if not setup.rec:
        np.copyto(values, variable.observed, where=np.isfinite(variable.observed))
    return variable.unpack(values)


def _spatial(problem: Problem, index: int, found: Solution) -> np.ndarray:
    return problem.variables[index].unpack(problem.split(found.spatial)[index])


def _explained(problem: Problem, found: Solution) -> np.ndarray:
    """Each mode's percentage of the variance of the matrix with its gaps filled."""
    filled = np.where(np.isnan(problem.matrix), found.analysis, problem.matrix)
    return 100 * found.singular_values**2 / np.einsum("ij,ij->", filled, filled, dtype=float)


def _curve(setup: Setup, found: Solution) -> np.ndarray:
    """The RMSE for 0 to nev + 1 modes, and zero for those that were not candidates."""
    padded = np.zeros(setup.nev + 2)
    padded[setup.neini : len(found.curve) + 1] = found.curve[setup.neini - 1 :]
    return padded


def fortran_real(value: float) -> str:
    """As Fortran's E10.4 writes it: 0.1880E+02, or -.1880E+02."""
    digits, exponent = f"{abs(value):.3e}".replace(".", "").split("e")
    return f"{'-' if value < 0 else '0'}.{digits}E{int(exponent) + bool(value):+03}"
