"""Where the running command draws its progress bars, and words that its outputs share."""

from collections.abc import Mapping
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

from xdineof.execution.progress import Stages

if TYPE_CHECKING:
    from rich.console import Console

TERMINAL: "ContextVar[Console | None]" = ContextVar("terminal", default=None)
"""The command line sets it. Without one, stages are log lines."""


def stages() -> Stages:
    return Stages(TERMINAL.get())


def gain_in_words(gain: Mapping[str, Any]) -> str:
    """One entry of the `covariates` among a fit's choices."""
    used = "used" if gain["used"] else "not used"
    before, after = gain.get("rmse_without"), gain.get("rmse_with")
    if not before or after is None:
        return used
    change = after / before - 1
    return f"{used}; RMSE {before:.4g} without it and {after:.4g} with it ({change:+.1%})"
