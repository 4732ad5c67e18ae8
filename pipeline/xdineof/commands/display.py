"""Where the running command draws its progress bars, and words that its outputs share."""

from collections.abc import Mapping, Sequence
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


def printable(text: str) -> str:
    """Names and units come from files, and must not steer the terminal."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def table(rows: Sequence[Sequence[str]]) -> list[str]:
    """Lay out rows as lines, with the first column to the left and the others to the right."""
    widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
    return [
        row[0].ljust(widths[0] - 2) + "".join(map(str.rjust, row[1:], widths[1:])) for row in rows
    ]
