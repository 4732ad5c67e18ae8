"""Writing to remote storage while the work goes on."""

import contextlib
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextvars import ContextVar

from xdineof.storage import bulk
from xdineof.storage.cache import CACHE

MOST_WAITING = 64
"""Writes that have yet to finish, however small they are."""


class Uploads:
    """Writes that run in the background. A failure is raised by a later `add`, or by `finish`."""

    def __init__(self) -> None:
        self._waiting: deque[tuple[Future, int]] = deque()
        self._waiting_bytes = 0

    def add(self, write: Callable[[], object], size: int) -> None:
        """Start a write of so many bytes. The caller waits only if too much is under way."""
        self._waiting.append((bulk.in_background(write), size))
        self._waiting_bytes += size
        while self._waiting and (
            self._waiting[0][0].done()
            or self._waiting_bytes - size > CACHE.limits.in_transit
            or len(self._waiting) > MOST_WAITING
        ):
            self._take_oldest()

    def finish(self) -> None:
        """Wait until the storage has all of them."""
        self.settle()
        while self._waiting:
            self._take_oldest()

    def settle(self) -> None:
        """Wait until none is under way, whether or not they succeed."""
        wait([future for future, _ in self._waiting])

    def _take_oldest(self) -> None:
        future, size = self._waiting.popleft()
        self._waiting_bytes -= size
        future.result()


_current: ContextVar[Uploads | None] = ContextVar("uploads", default=None)


@contextlib.contextmanager
def overlapping() -> Iterator[Uploads]:
    """The storage has all that was added within the outermost such block, once that has ended."""
    if uploads := _current.get():
        yield uploads
        return
    token = _current.set(uploads := Uploads())
    try:
        yield uploads
        uploads.finish()
    finally:
        uploads.settle()
        _current.reset(token)
