"""Reading remote objects through the cache, many at once and before they are needed."""

import contextlib
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NamedTuple

from xdineof.storage import bulk
from xdineof.storage.cache import CACHE

MOST_AHEAD = 64
"""Objects that a task fetches before it reads them, however small they are."""


class Fetch(NamedTuple):
    """An object to be read, or a part of one."""

    key: str
    """Its name in the cache, which no other content ever has."""
    load: Callable[[], bytes | None]
    """Reads it from the storage, and gives None if it is not there."""
    size: int
    """About how many bytes it has."""
    stays_absent: bool = False
    """Whether its absence may be remembered. A lost scratch chunk is made again, and is not."""


@dataclass(frozen=True, eq=False)
class Declared:
    """A function for tasks, which says what a call will read before that call starts."""

    func: Callable[..., Any]
    reads: Callable[..., Iterable[Fetch]]
    """Takes the arguments of a call. Whatever it leaves out is fetched when the call reads it."""
    position: Callable[..., float] | None = None
    """Takes them too. Calls on the same part of the record have the same position, from 0 to 1."""

    def __call__(self, *arguments: Any) -> Any:
        return self.func(*arguments)

    def in_batches(self, function: Callable[[Sequence[Any]], Any]) -> "Declared":
        """`function` takes a list of items, and reads what this one would read for each."""
        return Declared(function, self._batch_reads, self.position and self._batch_position)

    def _batch_reads(self, items: Sequence[Any]) -> Iterator[Fetch]:
        return (fetch for item in items for fetch in self.reads(item))

    def _batch_position(self, items: Sequence[Any]) -> float:
        assert self.position
        return self.position(items[0])


def reads_of(source: Any, box: tuple[slice, ...]) -> Iterable[Fetch]:
    """What reading `box` of a field, cube or array would fetch. Local data need no requests."""
    if hasattr(source, "reads"):
        return source.reads(box)
    if hasattr(store := getattr(source, "store", None), "chunk_requests"):
        return store.chunk_requests(source, box)  # type: ignore[union-attr]
    return ()


_under_way: dict[str, Future] = {}
"""The objects that this process is fetching or writing just now."""
_lock = threading.Lock()
_read_ahead: ContextVar["ReadAhead | None"] = ContextVar("read_ahead", default=None)


def _absence_key(request: Fetch) -> str:
    return f"absent {request.key}"


def _finished(data: bytes | None) -> Future:
    future: Future = Future()
    future.set_result(data)
    return future


def _load(request: Fetch, future: Future) -> None:
    try:
        if (data := request.load()) is not None:
            CACHE.put(request.key, data)
        elif request.stays_absent:
            CACHE.put(_absence_key(request), b"")
    except BaseException as error:
        _under_way.pop(request.key, None)
        future.set_exception(error)
    else:
        _under_way.pop(request.key, None)
        future.set_result(data)


def _start(request: Fetch) -> Future:
    with _lock:
        if future := _under_way.get(request.key):
            return future
        future = _under_way[request.key] = Future()
    future.set_running_or_notify_cancel()  # Several readers may wait for it, so none may cancel it.
    bulk.in_background(_load, request, future)
    return future


def future_of(request: Fetch) -> Future:
    """The object's bytes, or None if it is absent, as soon as they are there."""
    if (data := CACHE.get(request.key)) is not None or _absence_key(request) in CACHE:
        future = _finished(data)
    else:
        future = _start(request)
    if ahead := _read_ahead.get():
        ahead.note_read(request.key)
    return future


def fetch(request: Fetch) -> bytes | None:
    return future_of(request).result()


def fetch_each(requests: Sequence[Fetch]) -> Iterator[bytes | None]:
    """The objects in their order, with many requests open at once."""
    started: deque[Future] = deque()
    for request in requests:
        started.append(future_of(request))
        if len(started) >= MOST_AHEAD:
            yield started.popleft().result()
    while started:
        yield started.popleft().result()


def prefetch(requests: Iterable[Fetch]) -> None:
    """Start on objects that will be read soon. A failure shows only if one is read."""
    for request in requests:
        if not _is_on_hand(request):
            _start(request)


def _is_on_hand(request: Fetch) -> bool:
    return request.key in CACHE or _absence_key(request) in CACHE


def keep_while_writing(key: str, data: bytes) -> Callable[[], object]:
    """Cache an object that is about to be written. Call the result once the storage has it.

    Until then the object is served from here, even if the cache drops its copy.
    """
    CACHE.put(key, data)
    _under_way[key] = _finished(data)
    return lambda: _under_way.pop(key, None)


class ReadAhead:
    """Fetches what a task's calls will read, in their order, as far ahead as memory allows."""

    def __init__(self, reads_by_call: Iterable[Iterable[Fetch]]) -> None:
        self._requests = ((n, each) for n, reads in enumerate(reads_by_call) for each in reads)
        self._current_call = 0
        self._unread: dict[str, tuple[int, int]] = {}
        """For each object that was fetched and has yet to be read, its call and its size."""
        self._unread_bytes = 0
        self._read_keys: deque[str] = deque()
        self._task_thread, self._is_advancing = threading.get_ident(), False

    @contextlib.contextmanager
    def active(self) -> Iterator["ReadAhead"]:
        token = _read_ahead.set(self)
        try:
            yield self
        finally:
            _read_ahead.reset(token)

    def begin_call(self, number: int) -> None:
        """What earlier calls declared and did not read no longer counts against the limit."""
        self._current_call = number
        self._read_keys.extend(key for key, (call, _) in self._unread.items() if call < number)
        self._advance()

    def note_read(self, key: str) -> None:
        self._read_keys.append(key)
        # Zarr reads on threads of its own, and a declaration may itself have to read metadata.
        if threading.get_ident() == self._task_thread and not self._is_advancing:
            self._advance()

    def _advance(self) -> None:
        while self._read_keys:
            self._unread_bytes -= self._unread.pop(self._read_keys.popleft(), (0, 0))[1]
        self._is_advancing = True
        try:
            self._start_more()
        finally:
            self._is_advancing = False

    def _start_more(self) -> None:
        while self._unread_bytes < CACHE.limits.in_transit and len(self._unread) < MOST_AHEAD:
            if (upcoming := next(self._requests, None)) is None:
                return
            call, request = upcoming
            if call < self._current_call or request.key in self._unread or _is_on_hand(request):
                continue
            self._unread[request.key] = call, request.size
            self._unread_bytes += request.size
            _start(request)
