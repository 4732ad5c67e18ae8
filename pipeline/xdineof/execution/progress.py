"""Stage timings and the share of a run that is done: a bar on a terminal, log lines elsewhere."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from xdineof.execution.forecast import Forecast, Outline

if TYPE_CHECKING:
    from rich.console import Console

log = logging.getLogger(__name__)

ROUTINE = "is_routine"
"""The attribute of the log records that only say that a stage began or ended."""
LINE_SECONDS = 60.0
"""Between the lines of a long stage, off a terminal."""
QUIET_SECONDS = 5.0
"""A run's first seconds say too little about its length."""


@dataclass
class _Stage:
    name: str
    start: float
    last_line: float
    passes: int = 0
    pass_start: float = 0.0
    units: int = 0
    done: int = 0


class Stages:
    """Times the stages of a run, and tells how far it has come. With a console, on a bar."""

    def __init__(
        self, console: "Console | None" = None, clock: Callable[[], float] = time.perf_counter
    ) -> None:
        self.seconds: dict[str, float] = {}
        self.current = ""
        """The name of the innermost stage."""
        self.span: Callable[[str], AbstractContextManager[Any]] = nullcontext
        """On a cluster, this puts the tasks of a stage in a Dask span of its name."""
        self._console, self._clock = console, clock
        self._forecast = Forecast()
        self._stage: _Stage | None = None
        self._lock = threading.RLock()

    def follow(self, outline: Outline) -> None:
        """Expect these stages from now on."""
        with self._lock:
            self._forecast.later = list(outline)

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """One within another is timed, and otherwise counts as a part of the outer one."""
        start = self._clock()
        if not self._console:
            log.info("%s: started", name, extra={ROUTINE: True})
        shown = nullcontext() if self._stage else self._outermost(_Stage(name, start, start))
        outer, self.current = self.current, name
        try:
            with shown, self.span(name):
                yield
        finally:
            self.current = outer
        elapsed = self._clock() - start
        self.seconds[name] = self.seconds.get(name, 0.0) + elapsed
        log.info("%s: done in %.1f s", name, elapsed, extra={ROUTINE: True})

    def expect(self, units: int) -> None:
        """A pass of so many units begins."""
        with self._lock:
            if stage := self._stage:
                stage.passes += 1
                stage.pass_start, stage.units, stage.done = self._clock(), units, 0

    def advance(self, units: int = 1) -> None:
        with self._lock:
            if self._stage:
                self._stage.done += units
                self._log_if_due()

    def status(self) -> tuple[str, float | None, str]:
        """The stage and how far it is, the share of the run if known, and the time left."""
        with self._lock:
            if not (stage := self._stage):
                return "", None, ""
            now, rest, text = self._clock(), None, stage.name
            if stage.passes > 1:
                text += f", pass {stage.passes}"
            if stage.units:
                done = min(stage.done / stage.units, 1.0)
                rest = (now - stage.pass_start) * (1 / done - 1) if done else None
                text += f": {int(100 * done)}% done"
            forecast = self._forecast
            left = forecast.seconds_left(now - stage.start, rest)
            early = forecast.past_seconds + now - stage.start < QUIET_SECONDS
            words = "" if left is None or early else f"about {_duration(left)} left"
            return text, forecast.share if forecast.cost else None, words

    @contextmanager
    def _outermost(self, stage: _Stage) -> Iterator[None]:
        self._forecast.begin(stage.name)
        self._stage = stage
        try:
            with self._bar() if self._console else self._lines():
                yield
        finally:
            with self._lock:
                self._stage, elapsed = None, self._clock() - stage.start
                if stage.name == "publish":  # A recipe may go on from an update to a refit.
                    self._forecast = Forecast()
                elif stage.passes or elapsed > 1:  # Otherwise it came from checkpoints.
                    self._forecast.end(elapsed)

    def _log_if_due(self) -> None:
        with self._lock:
            stage, now = self._stage, self._clock()
            if self._console or not stage or now - stage.last_line < LINE_SECONDS:
                return
            stage.last_line = now
            text, share, left = self.status()
        if not stage.units:
            text += f": {_duration(now - stage.start)} so far"
        log.info("%s%s", text, f"; run {share:.0%} done, {left}" if left else "")

    @contextmanager
    def _lines(self) -> Iterator[None]:
        """A thread keeps the lines coming while no task ends."""
        over = threading.Event()

        def watch() -> None:
            while not over.wait(LINE_SECONDS / 10):
                self._log_if_due()

        threading.Thread(target=watch, name="xdineof-progress", daemon=True).start()
        try:
            yield
        finally:
            over.set()

    def _bar(self) -> AbstractContextManager[Any]:
        from rich.live import Live
        from rich.progress_bar import ProgressBar
        from rich.table import Table
        from rich.text import Text

        def draw() -> Table:
            text, share, left = self.status()
            row = Table.grid(padding=(0, 1))
            bar = ProgressBar(None if share is None else 1, share or 0, width=20)
            whole = "" if share is None else ", ".join(filter(None, [f"{share:.0%}", left]))
            row.add_row(bar, Text(whole, no_wrap=True), Text(f"({text})", "dim", no_wrap=True))
            return row

        return Live(
            console=self._console, get_renderable=draw, transient=True, refresh_per_second=2
        )


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"{max(5 * round(seconds / 5), 5)} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"
