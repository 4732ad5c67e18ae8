"""Telling a damaged source from a failure of the storage that holds it."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from xdineof.errors import InputError
from xdineof.storage.access import as_refusal
from xdineof.storage.locations import Location


class BadFile(Exception):
    """A source is corrupt, or unlike the others. The text follows the source's name."""

    def __init__(self, fault: str, remedy: str | None = None) -> None:
        super().__init__(fault)
        self.remedy = remedy


class NeedsMerging(BadFile):
    """The source is sound, but has to be put on one grid with the others before it is filled."""

    def __init__(self, fault: str) -> None:
        super().__init__(
            fault, "put the observations on one grid with `xdineof merge`, and fill that"
        )


class StorageFault(Exception):
    """Carries a store's own error, as `__cause__`, past the code that detects corruption."""


@contextmanager
def from_storage() -> Iterator[None]:
    """Mark whatever goes wrong in here as the storage's fault."""
    try:
        yield
    except (StorageFault, InputError):
        raise
    except Exception as error:
        raise StorageFault from real_cause(error)


def real_cause(error: BaseException) -> BaseException:
    """fsspec reports any failure to reach a web server as a missing file."""
    cause = error.__cause__
    from_http = isinstance(error, FileNotFoundError) and str(error).startswith("http")
    return cause if from_http and cause and getattr(cause, "status", 0) != 404 else error


@contextmanager
def storage_errors(location: Location) -> Iterator[None]:
    """Explain absence and refusal. Other faults of the storage come out as it raised them."""
    try:
        yield
    except StorageFault as fault:
        error = fault.__cause__
        assert error is not None
    else:
        return
    if isinstance(error, FileNotFoundError | NotADirectoryError):
        raise InputError(
            f"{location} does not exist; check the name, and that every worker can see it"
        ) from None
    if getattr(error, "errno", None) in (errno.ENAMETOOLONG, errno.ELOOP, errno.EISDIR):
        reason = os.strerror(getattr(error, "errno", 0)).lower()
        raise InputError(
            f"{str(location)[:300]} cannot be opened ({reason}); check the name"
        ) from None
    if refusal := as_refusal(error):
        refusal.place = str(location)
        raise refusal.explained() from None
    if isinstance(error, PermissionError):
        raise InputError(f"access to {location} is denied; check the permissions") from None
    raise error


def stamp_of(info: dict[str, Any] | os.stat_result) -> str:
    """A text that changes with a file's content, from what a listing says of it."""
    if isinstance(info, os.stat_result):
        return f"{info.st_size}:{info.st_mtime_ns}"
    keys = ("ETag", "etag", "md5Hash", "LastModified", "Last-Modified", "mtime", "created")
    return f"{info.get('size')}:{next((info[key] for key in keys if info.get(key)), '')}"
