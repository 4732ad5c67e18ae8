"""What a worker must show before it takes a task: its version, and that it sees our files."""

import os
import time
import uuid
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from xdineof.errors import InputError
from xdineof.storage.locations import Location, redact
from xdineof.version import __version__

if TYPE_CHECKING:
    from distributed import Client

SHARING_WAIT_SECONDS = 5.0
"""How long a network file system may take to show a new file to workers."""
_PATHS_CHECKED = 256


def introductions(client: "Client", workers: Sequence[str]) -> dict[str, dict[str, Any]]:
    """What each worker says of itself. One with another version of xdineof is refused."""

    # Nested, so that it travels as code and runs on workers that lack xdineof.
    def introduce(dask_worker: Any) -> dict[str, Any]:
        from distributed.system import MEMORY_LIMIT

        try:
            from xdineof.version import __version__ as version
        except ImportError:
            version = ""
        return {
            "version": version,
            "limit": dask_worker.memory_manager.memory_limit,
            "host": dask_worker.ip,
            "machine": MEMORY_LIMIT,
        }

    answers = ask(client, workers, introduce)
    for address, worker in answers.items():
        if worker["version"] != __version__:
            has = f"has xdineof {worker['version']}" if worker["version"] else "lacks xdineof"
            raise InputError(
                f"the worker {address} {has}; install xdineof {__version__} on every worker"
            )
    return answers


def local_sample(paths: Sequence[str]) -> list[str]:
    """A missing mount hides all of a folder, so a spread of a long list is enough."""
    local = [path for path in paths if "://" not in path.removeprefix("file://")]
    sample = local[:: len(local) // _PATHS_CHECKED + 1] + local[-1:]
    return [Location.parse(path).path for path in sample]


def require_inputs(client: "Client", workers: Sequence[str], paths: list[str]) -> None:
    sizes = {path: size for path, size in _sizes(paths).items() if size is not None}
    for worker, seen in ask(client, workers, _off_loop, _sizes, list(sizes)).items():
        if hidden := [path for path in sizes if seen[path] != sizes[path]]:
            raise InputError(
                f"the worker {worker} cannot see the local input {hidden[0]}; put inputs in "
                "a bucket, or in a folder that every worker mounts at the same path"
            )


def ask(
    client: "Client", workers: Sequence[str], function: Callable[..., Any], *args: Any
) -> dict[str, Any]:
    """The answer of each worker, leaving out those that are pre-empted meanwhile."""
    answers = (
        client.run(function, *args, workers=list(workers), on_error="return") if workers else {}
    )
    for answer in answers.values():
        if isinstance(answer, Exception) and not isinstance(answer, OSError):
            raise answer
    return {worker: a for worker, a in answers.items() if not isinstance(a, Exception)}


async def _off_loop(function: Callable[..., Any], *args: Any) -> Any:
    """Slow storage must not stop a worker from answering its scheduler."""
    import asyncio

    return await asyncio.to_thread(function, *args)


def _sizes(paths: list[str]) -> dict[str, int | None]:
    """None for what cannot be read. Folders count as 0, since their size varies by mount."""
    sizes: dict[str, int | None] = dict.fromkeys(paths)
    for path in paths:
        if os.access(path, os.R_OK):
            sizes[path] = 0 if os.path.isdir(path) else os.path.getsize(path)
    return sizes


def require_shared(client: "Client", workers: Sequence[str], location: Location) -> None:
    folder = location
    while folder.is_local and folder.kind() != "directory":  # Probing should create no folder.
        folder = folder.parent
    token = folder / f"xdineof.{uuid.uuid4().hex}.partial"
    token.write_bytes(b"")
    try:
        faults = ask(client, workers, _off_loop, _find_fault, token, SHARING_WAIT_SECONDS)
    finally:
        token.remove()
    for worker, fault in faults.items():
        if fault:
            raise InputError(
                f"the worker {worker} {redact(fault)} {location}; put the output and --scratch in "
                "a bucket that workers have credentials for, or in a folder that all of them mount"
            )


def _find_fault(token: Location, patience: float) -> str | None:
    deadline = time.monotonic() + patience
    try:
        while not token.exists():
            if time.monotonic() > deadline:
                return "does not share"
            time.sleep(0.2)
    except Exception as error:
        return f"fails ({redact(str(error))}) to reach"
    if token.is_local and not os.access(token.parent.path, os.W_OK):
        return "may not write to"
    return None
