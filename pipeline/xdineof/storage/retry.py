"""Riding out storage errors that pass."""

import asyncio
import errno
import logging
import random
import time
from collections.abc import Awaitable, Callable, Iterator
from typing import ParamSpec, TypeVar

from xdineof.storage.access import as_refusal, http_status, lineage
from xdineof.storage.credentials import redact

logger = logging.getLogger(__name__)

P = ParamSpec("P")
T = TypeVar("T")

PAUSES = (0.1, 0.5, 2.0, 5.0, 10.0, 20.0)
"""Seconds before each retry."""
PATIENCE_SECONDS = 60.0
"""No retry begins later than this after the first attempt, however slowly the attempts fail."""
_GIVEN_UP = "xdineof tried this again, in vain"
"""A note on an error, which keeps the callers further out from trying all over again."""

_LASTING_TYPES = (
    FileNotFoundError,
    FileExistsError,
    PermissionError,
    IsADirectoryError,
    NotADirectoryError,
)
_LASTING_ERRNOS = {
    errno.ENOSPC,
    errno.EDQUOT,
    errno.EROFS,
    errno.EFBIG,
    errno.ENAMETOOLONG,
    errno.ELOOP,
    errno.EXDEV,
    errno.EINVAL,
}
# By name, because these libraries are optional and slow to import.
_PASSING_NAMES = {
    "botocore.ConnectionError",
    "botocore.HTTPClientError",
    "botocore.IncompleteReadError",
    "botocore.FlexibleChecksumError",
    "aiohttp.ClientConnectionError",
    "aiohttp.ClientPayloadError",
    "google.TransportError",
    "gcsfs.ChecksumError",
    "azure.ServiceRequestError",
    "azure.ServiceResponseError",
    "azure.IncompleteReadError",
}


def is_passing(error: BaseException) -> bool:
    """Whether trying again may help."""
    # fsspec's HTTP file system reports any failure as a missing file, with the truth as its cause.
    status = http_status(error) or (error.__cause__ and http_status(error.__cause__))
    if status and status >= 400:
        return status in {408, 429, 500, 502, 503, 504} or "RequestTimeout" in str(error.__cause__)
    if isinstance(error, _LASTING_TYPES):
        return False
    if isinstance(error, OSError):
        return error.errno not in _LASTING_ERRNOS
    return bool(lineage(error) & _PASSING_NAMES)


def retrying(function: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> T:
    """Call `function`, which must be safe to repeat, again after each passing storage error.

    Whatever the library, a refusal comes out as a PermissionError and absence as a
    FileNotFoundError.
    """
    began, pauses = time.monotonic(), iter(PAUSES)
    while True:
        try:
            return function(*args, **kwargs)
        except Exception as error:
            if plain := _plain_form(error):
                break
            if (pause := _pause_after(error, pauses, began)) is None:
                raise
        time.sleep(pause)
    raise plain


async def retrying_async(
    function: Callable[P, Awaitable[T]], /, *args: P.args, **kwargs: P.kwargs
) -> T:
    """`retrying` for a coroutine function."""
    began, pauses = time.monotonic(), iter(PAUSES)
    while True:
        try:
            return await function(*args, **kwargs)
        except Exception as error:
            if plain := _plain_form(error):
                break
            if (pause := _pause_after(error, pauses, began)) is None:
                raise
        await asyncio.sleep(pause)
    raise plain


def _plain_form(error: Exception) -> OSError | None:
    """It is raised without the library's own error, which a worker may be unable to send."""
    if "azure.ResourceNotFoundError" in lineage(error):
        return FileNotFoundError(errno.ENOENT, redact(str(error)).partition("\n")[0])
    return as_refusal(error)


def _pause_after(error: Exception, pauses: Iterator[float], began: float) -> float | None:
    """How long to wait before the next attempt, or None if there is to be none."""
    if not is_passing(error) or _GIVEN_UP in getattr(error, "__notes__", ()):
        return None
    if (pause := next(pauses, None)) is None or time.monotonic() - began > PATIENCE_SECONDS:
        error.add_note(_GIVEN_UP)
        return None
    logger.info("Retrying after a storage error: %s", redact(str(error) or repr(error)))
    # The jitter keeps workers that were throttled together from returning together.
    return pause * random.uniform(0.5, 1.5)
