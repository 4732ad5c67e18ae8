"""Where the running command draws its progress bars."""

from contextvars import ContextVar
from typing import TYPE_CHECKING

from xdineof.execution.progress import Stages

if TYPE_CHECKING:
    from rich.console import Console

TERMINAL: "ContextVar[Console | None]" = ContextVar("terminal", default=None)
"""The command line sets it. Without one, stages are log lines."""


def stages() -> Stages:
    return Stages(TERMINAL.get())
