"""What commands show: log lines, progress and a closing summary."""

import logging
import sys
from typing import Any

from xdineof.commands import display


class _Lines(logging.Handler):
    """Plain lines on standard error, without credentials. Off a terminal they carry the time."""

    def emit(self, record: logging.LogRecord) -> None:
        from xdineof.storage.locations import redact

        text = ("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage()
        if not sys.stderr.isatty():
            text = f"{logging.Formatter().formatTime(record, '%Y-%m-%dT%H:%M:%S')} {text}"
        print(redact(text), file=sys.stderr, flush=True)


def start(quiet: bool = False) -> None:
    """Set up a command's log lines and progress bars."""
    logger = logging.getLogger("xdineof")
    logger.handlers[:] = [_Lines()]
    logger.setLevel(logging.WARNING if quiet else logging.INFO)
    if sys.stderr.isatty() and not quiet:
        from rich.console import Console

        display.TERMINAL.set(Console(stderr=True))


def stop() -> None:
    logging.getLogger("xdineof").handlers.clear()
    logging.getLogger("xdineof").setLevel(logging.NOTSET)
    display.TERMINAL.set(None)


def show(summary: dict[str, Any], quiet: bool) -> None:
    """Print a job's closing summary."""
    if quiet:
        return
    for name, source in summary.get("merge", summary).get("sources", {}).items():
        print(
            f"Source {name}: noise {source['noise']:.3g}, further error "
            f"{source['unexplained']:.3g}, gain {source['gain']:.2f}"
        )
    if choices := summary.get("choices"):
        modes = f", {choices['modes']} modes" if choices["modes"] else ""
        print(f"Method {summary['method']}{modes}")
    for name, score in summary.get("validation", {}).items():
        if score["points"] and score["rmse"] is not None:
            print(f"{name}: validation RMSE {score['rmse']:.4g} on {score['points']} points")
        for gain in (choices or {}).get("covariates", {}).get(name, ()):
            print(f"{name}: covariate {gain['name']}: {display.gain_in_words(gain)}")
    for name, counts in summary.get("images", {}).items():
        if listed := [f"{count} {kind}" for kind, count in counts.items() if count]:
            print(f"{name}: images {', '.join(listed)}")
    if (drift := summary.get("drift")) is not None:
        print(f"Drift {drift:.2f}" + ("; a refit is advised" if summary["refit_advised"] else ""))
    print(f"{summary['action'].capitalize()}: {summary['output']}")
