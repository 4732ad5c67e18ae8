"""Making many requests at once."""

import contextlib
import glob
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

from xdineof.storage.retry import retrying

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

T = TypeVar("T")
Map = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]
"""Like `map`, but wherever the caller runs its tasks."""

MANY_OBJECTS = 1000
"""From here on, spreading requests over workers gains more than it costs to set up."""
_REQUESTS_AT_ONCE = 16
_BATCH = 1000
_QUICK_SECONDS = 0.004
"""Calls quicker than this, as on a local disk, take longer on threads than one after another."""


@dataclass(frozen=True)
class Executor:
    """Where the requests of a run are made."""

    map: Map = map
    many_objects: bool = False


def for_each(function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """Call `function` on every item, overlapping the waits. No call outlives this one."""
    results: list[T] = []
    began = time.perf_counter()
    while len(results) < len(items):
        if time.perf_counter() - began > _QUICK_SECONDS * len(results) > 0:
            return results + _overlapping(function, items[len(results) :])
        results.append(function(items[len(results)]))
    return results


def _overlapping(function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    pool = ThreadPoolExecutor(_REQUESTS_AT_ONCE, thread_name_prefix="xdineof-storage")
    try:
        batches = (items[start : start + _BATCH] for start in range(0, len(items), _BATCH))
        return [result for batch in batches for result in pool.map(function, batch)]
    finally:
        pool.shutdown(cancel_futures=True)


def remove_objects(fs: "AbstractFileSystem", listing: Callable[[], list[str]]) -> None:
    """Remove exactly the paths that `listing` returns."""

    def remove(path: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            retrying(fs.rm_file, path)

    paths = listing()
    # fs.rm takes a thousand objects a request, but expands globs, takes a folder's placeholder
    # for the object of that name, and on S3 hides failures. What it leaves goes one by one.
    plain = [path for path in paths if not glob.has_magic(path) and not path.endswith("/")]
    if len(plain) > _REQUESTS_AT_ONCE:
        with contextlib.suppress(FileNotFoundError):
            retrying(fs.rm, plain)
        paths = listing()
    for_each(remove, paths)
