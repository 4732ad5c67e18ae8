"""The Python interface: one function for each command.

Each imports its command when it is called, so that none pays for the libraries of another.
"""

from xdineof.api.deriving import average, ensemble, report, validate
from xdineof.api.filling import fill, plan, refit, run, update
from xdineof.api.judging import compare, plot
from xdineof.api.merging import merge

__all__ = [
    "average",
    "compare",
    "ensemble",
    "fill",
    "merge",
    "plan",
    "plot",
    "refit",
    "report",
    "run",
    "update",
    "validate",
]
