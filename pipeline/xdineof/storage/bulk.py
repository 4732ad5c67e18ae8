"""Making many requests at once."""

import os
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

T = TypeVar("T")
Map = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]
"""Like `map`, but wherever the caller runs its tasks."""

MANY_OBJECTS = 1000
"""From here on, spreading requests over workers gains more than it costs to set up."""
CONNECTIONS = 64
"""That one process keeps open to a bucket."""
_REQUESTS_AT_ONCE = 32
_BATCH = 1000
_WAITS_IN_A_TASK = 8
_QUICK_SECONDS = 0.004
"""Calls quicker than this, as on a local disk, take longer on threads than one after another."""


@dataclass(frozen=True)
class Executor:
    """Where the requests of a run are made."""

    map: Map = map
    many_objects: bool = False


@cache
def _background_threads(process: int) -> ThreadPoolExecutor:
    """A forked process has none of its parent's threads, and so needs its own."""
    return ThreadPoolExecutor(CONNECTIONS, thread_name_prefix="xdineof-storage")


def in_background(function: Callable[..., T], *arguments: Any) -> "Future[T]":
    """Start a request that waits for no other. With one request at a time, it is made at once."""
    future = _background_threads(os.getpid()).submit(function, *arguments)
    if _REQUESTS_AT_ONCE == 1:
        future.exception()
    return future


def for_each(function: Callable[[Any], T], items: Sequence[Any], remote: bool = False) -> list[T]:
    """Call `function` on every item, overlapping the waits. No call outlives this one.

    Unless they are known to be `remote`, the calls overlap only once they have proved slow.
    """
    if remote and len(items) > 1:
        return _overlapping(function, items)
    results: list[T] = []
    began = time.perf_counter()
    while len(results) < len(items):
        if time.perf_counter() - began > _QUICK_SECONDS * len(results) > 0:
            return results + _overlapping(function, items[len(results) :])
        results.append(function(items[len(results)]))
    return results


def map_waits(
    run: Map, function: Callable[[Any], T], items: Sequence[Any], remote: bool
) -> list[T]:
    """`run` for calls that only wait for storage. If it is `remote`, a task overlaps several."""
    if not remote:
        return list(run(function, items))
    groups = [items[i : i + _WAITS_IN_A_TASK] for i in range(0, len(items), _WAITS_IN_A_TASK)]
    return [result for group in run(_Overlapping(function), groups) for result in group]


@dataclass(frozen=True)
class _Overlapping:
    func: Callable[[Any], Any]
    """Named as in a `partial`, so that tasks are named after it."""

    def __call__(self, items: Sequence[Any]) -> list[Any]:
        return for_each(self.func, items, remote=True)


def together(*calls: Callable[[], Any], remote: bool) -> list[Any]:
    """The results of reads that do not depend on one another."""
    return for_each(lambda call: call(), calls, remote)


def _overlapping(function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    pool = ThreadPoolExecutor(_REQUESTS_AT_ONCE, thread_name_prefix="xdineof-storage")
    try:
        batches = (items[start : start + _BATCH] for start in range(0, len(items), _BATCH))
        return [result for batch in batches for result in pool.map(function, batch)]
    finally:
        pool.shutdown(cancel_futures=True)
