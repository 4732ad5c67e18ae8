"""What commands show: log lines, progress and a closing summary."""

import logging
import sys
import time
from collections.abc import Iterator
from typing import Any

from xdineof.commands import display
from xdineof.execution.progress import ROUTINE

SHORT_RUN_SECONDS = 30.0
"""Stages get lines of their own only once a run has lasted so long."""
HONEST_Z = (0.8, 1.25)


class _Lines(logging.Handler):
    """Plain lines on standard error, without credentials. Off a terminal they carry the time."""

    def __init__(self) -> None:
        super().__init__()
        self._start = time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        from xdineof.storage.locations import redact

        if hasattr(record, ROUTINE) and time.monotonic() - self._start < SHORT_RUN_SECONDS:
            return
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


def _of_gaps(gaps: dict[str, Any]) -> Iterator[str]:
    empty = f", and {gaps['empty_images']:,} images are empty" if gaps["empty_images"] else ""
    yield f"{gaps['observed']:.0%} of the domain is observed{empty}"
    if outage := gaps["outage"]:
        yield (
            f"no data for {outage['days']:.4g} days between {outage['from']} and {outage['to']}; "
            "the fill there rests on other dates alone"
        )


def _of_score(score: dict[str, Any]) -> Iterator[str]:
    if not score.get("points") or score["rmse"] is None:
        return
    units = f" {score['units']}" if score.get("units") not in (None, "", "1") else ""
    words = f"validation RMSE {score['rmse']:.4g}{units} on {score['points']:,} points"
    if (baseline := score.get("baseline_rmse")) is not None:
        words += f"; linear interpolation in time has {baseline:.4g}{units}"
    yield words
    if (z := score["z"]) is not None:
        verdict = "too large" if z < HONEST_Z[0] else "too small" if z > HONEST_Z[1] else "honest"
        yield f"z {z:.2f}, so the error estimates are {verdict} at those points"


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
    coverage, scores = summary.get("coverage_at_fill", {}), summary.get("validation", {})
    for name in coverage | scores:
        of_gaps = _of_gaps(coverage[name]) if name in coverage else ()
        for words in (*of_gaps, *_of_score(scores.get(name, {}))):
            print(display.printable(f"{name}: {words}"))
        for gain in (choices or {}).get("covariates", {}).get(name, ()):
            print(f"{name}: covariate {gain['name']}: {display.gain_in_words(gain)}")
    for name, counts in summary.get("images", {}).items():
        if listed := [f"{count} {kind}" for kind, count in counts.items() if count]:
            print(f"{name}: images {', '.join(listed)}")
    if (drift := summary.get("drift")) is not None:
        print(f"Drift {drift:.2f}" + ("; a refit is advised" if summary["refit_advised"] else ""))
    print(f"{summary['action'].capitalize()}: {summary['output']}")
