"""Copying and removing many objects at once."""

import contextlib
import glob
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING

from xdineof.storage.retry import retrying

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

_REQUESTS_AT_ONCE = 16
_BATCH = 1000


def for_each(function: Callable[[str], object], names: Sequence[str]) -> None:
    """Call `function` on every name, overlapping the waits. No call outlives this one."""
    pool = ThreadPoolExecutor(_REQUESTS_AT_ONCE, thread_name_prefix="xdineof-storage")
    try:
        for start in range(0, len(names), _BATCH):
            list(pool.map(function, names[start : start + _BATCH]))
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
