"""Stage timings, shown as bars on a terminal and as log lines elsewhere."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.console import Console
    from rich.progress import Progress, TaskID

log = logging.getLogger(__name__)


class Stages:
    """Times the stages of a run. With a console, draws a bar for the current one."""

    def __init__(self, console: "Console | None" = None) -> None:
        self.seconds: dict[str, float] = {}
        self._console = console
        self._bar: tuple[Progress, TaskID] | None = None

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        start = time.perf_counter()
        if self._console:
            from rich.progress import Progress

            with Progress(console=self._console, transient=True) as bars:
                self._bar = bars, bars.add_task(name, total=None)
                yield
            self._bar = None
        else:
            log.info("%s: started", name)
            yield
        elapsed = time.perf_counter() - start
        self.seconds[name] = self.seconds.get(name, 0.0) + elapsed
        log.info("%s: done in %.1f s", name, elapsed)

    def expect(self, units: int) -> None:
        if self._bar:
            self._bar[0].reset(self._bar[1], total=units)

    def advance(self, units: int = 1) -> None:
        if self._bar:
            self._bar[0].advance(self._bar[1], units)
