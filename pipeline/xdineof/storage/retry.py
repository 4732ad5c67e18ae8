"""Riding out storage errors that pass."""

import asyncio
import errno
import logging
import random
import time
from collections.abc import Awaitable, Callable
from typing import ParamSpec, TypeVar

from xdineof.storage.credentials import redact

logger = logging.getLogger(__name__)

P = ParamSpec("P")
T = TypeVar("T")

PAUSES = (0.1, 0.5, 2.0, 5.0)
"""Seconds before each retry."""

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
}


def lineage(error: BaseException) -> set[str]:
    """The classes of `error`, each as `library.Name`."""
    return {f"{c.__module__.partition('.')[0]}.{c.__name__}" for c in type(error).__mro__}


def http_status(error: BaseException) -> int | None:
    """The HTTP status behind an error of botocore, aiohttp or gcsfs."""
    response = getattr(error, "response", None)
    if isinstance(response, dict):
        return response.get("ResponseMetadata", {}).get("HTTPStatusCode")
    status = getattr(error, "status", None) or getattr(error, "code", None)
    return status if isinstance(status, int) else None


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
    """Call `function`, which must be safe to repeat, again after each passing storage error."""
    for pause in PAUSES:
        try:
            return function(*args, **kwargs)
        except Exception as error:
            if not is_passing(error):
                raise
            time.sleep(_announce(error, pause))
    return function(*args, **kwargs)


async def retrying_async(
    function: Callable[P, Awaitable[T]], /, *args: P.args, **kwargs: P.kwargs
) -> T:
    """`retrying` for a coroutine function."""
    for pause in PAUSES:
        try:
            return await function(*args, **kwargs)
        except Exception as error:
            if not is_passing(error):
                raise
            await asyncio.sleep(_announce(error, pause))
    return await function(*args, **kwargs)


def _announce(error: Exception, pause: float) -> float:
    """Log a retry, and return how long to wait for it."""
    logger.info("Retrying after a storage error: %s", redact(str(error) or repr(error)))
    # The jitter keeps workers that were throttled together from returning together.
    return pause * random.uniform(0.5, 1.5)
