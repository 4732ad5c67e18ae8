"""The Python interface: one function for each command.

Each imports its command when it is called, so that none pays for the libraries of another.
"""

from xdineof.api.deriving import average, ensemble, report, validate
from xdineof.api.filling import fill, plan, refit, run, update

__all__ = ["average", "ensemble", "fill", "plan", "refit", "report", "run", "update", "validate"]
