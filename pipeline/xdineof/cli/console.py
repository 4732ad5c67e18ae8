"""What commands show: log lines, progress and a closing summary."""

import logging
import sys
from typing import TYPE_CHECKING

from xdineof.execution.progress import Stages

if TYPE_CHECKING:
    from xdineof.commands.session import Report
    from xdineof.settings import Settings


class _Lines(logging.Handler):
    """Plain lines on standard error, without credentials. Off a terminal they carry the time."""

    def emit(self, record: logging.LogRecord) -> None:
        from xdineof.storage.locations import redact

        text = ("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage()
        if not sys.stderr.isatty():
            text = f"{logging.Formatter().formatTime(record, '%Y-%m-%dT%H:%M:%S')} {text}"
        print(redact(text), file=sys.stderr, flush=True)


def start(quiet: bool = False) -> Stages:
    """Set up logging for a command, and return what times and shows its stages."""
    logger = logging.getLogger("xdineof")
    logger.handlers[:] = [_Lines()]
    logger.setLevel(logging.WARNING if quiet else logging.INFO)
    if quiet or not sys.stderr.isatty():
        return Stages()
    from rich.console import Console

    return Stages(Console(stderr=True))


def close(report: "Report", settings: "Settings") -> None:
    """Save and print a job's summary, as the settings ask."""
    report.save(settings)
    if not settings.quiet:
        show(report)


def show(report: "Report") -> None:
    """Print a job's closing summary."""
    details = report.details
    if choices := details.get("choices"):
        print(f"Method {details['method']}, {choices['modes']} modes")
    for name, score in details.get("validation", {}).items():
        if score["points"]:
            print(f"{name}: validation RMSE {score['rmse']:.4g} on {score['points']} points")
    for name, counts in details.get("images", {}).items():
        if listed := [f"{count} {kind}" for kind, count in counts.items() if count]:
            print(f"{name}: images {', '.join(listed)}")
    if (drift := details.get("drift")) is not None:
        print(f"Drift {drift:.2f}" + ("; a refit is advised" if details["refit_advised"] else ""))
    print(f"{report.action.capitalize()}: {report.output}")
