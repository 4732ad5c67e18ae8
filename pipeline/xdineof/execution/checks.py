"""What a worker must show before it takes a task: its version, memory, and sight of our files.

A plugin makes these checks on the worker, so Dask also brings them to workers that join later.
"""

import os
import time
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import cloudpickle

from xdineof.storage.bulk import for_each
from xdineof.storage.locations import Location, redact
from xdineof.storage.urls import is_url
from xdineof.version import __version__

if TYPE_CHECKING:
    from distributed import WorkerPlugin

SHARING_WAIT_SECONDS = 5.0
"""How long a network file system may take to show a new file to workers."""
_PATHS_CHECKED = 256


@dataclass
class Requirements:
    """Each fault is worded to follow the worker's address."""

    input_sizes: dict[str, int] = field(default_factory=dict)
    tokens: dict[Location, Location] = field(default_factory=dict)
    """For each folder that workers must share, a file that the client has put there."""
    memory: Callable[[int], int] | None = None
    """What a worker of so many threads needs, for the tasks that have been planned."""
    patience: float = field(default_factory=lambda: SHARING_WAIT_SECONDS)

    def add_inputs(self, paths: Sequence[str]) -> None:
        """A missing mount hides all of a folder, so a spread of a long list is enough."""
        local = [path for path in paths if not is_url(path)]
        for path in local[:: len(local) // _PATHS_CHECKED + 1] + local[-1:]:
            if (size := _size(path := Location.parse(path).path)) is not None:
                self.input_sizes[path] = size

    def add_folder(self, location: Location) -> None:
        folder = location
        while folder.is_local and folder.kind() != "directory":  # Probing should create no folder.
            folder = folder.parent
        if location not in self.tokens:
            self.tokens[location] = folder / f"xdineof.{uuid.uuid4().hex}.partial"
            self.tokens[location].write_bytes(b"")

    def forget_lost_tokens(self) -> bool:
        """Whether any had gone, as when a folder is cleared. No worker is to blame for that."""
        lost = [folder for folder, token in self.tokens.items() if not token.exists()]
        for folder in lost:
            del self.tokens[folder]
        return bool(lost)

    def remove_tokens(self) -> None:
        tokens, self.tokens = list(self.tokens.values()), {}
        for_each(Location.remove_file, tokens, remote=True)

    def fault(self, threads: int, memory: int) -> str | None:
        """On a worker: why it may not take part, or None."""
        if hidden := [path for path, size in self.input_sizes.items() if _size(path) != size]:
            return (
                f"cannot see the local input {hidden[0]}; put inputs in a bucket, or in a folder "
                "that every worker mounts at the same path"
            )
        for folder, token in self.tokens.items():
            if fault := _sharing_fault(token, self.patience):
                return (
                    f"{fault} {folder}; put the output and --scratch in a bucket that workers "
                    "have credentials for, or in a folder that all of them mount"
                )
        return self.memory_fault(threads, memory)

    def memory_fault(self, threads: int, memory: int) -> str | None:
        if self.memory and memory < (needed := self.memory(threads)):
            return (
                f"has {memory / 1e6:.0f}MB, and this run's tasks need {needed / 1e6:.0f}MB; give "
                "it more memory or fewer threads, or stop it"
            )
        return None


def worker_plugin(requirements: Requirements) -> "WorkerPlugin":
    """Its `report` says what the worker has, and any fault. It also frees the worker's cache."""
    from distributed import WorkerPlugin

    wanted_version, pickled = __version__, cloudpickle.dumps(requirements)

    # Nested, so that it travels as code and runs on workers that lack xdineof.
    class CheckWorker(WorkerPlugin):
        def setup(self, worker: Any) -> None:
            import threading

            self._worker, self._lock = worker, threading.Lock()
            self._report: dict[str, Any] = {}

        def report(self) -> dict[str, Any]:
            """Made at the first asking, so that a killed run's plugin holds up no new worker."""
            from distributed.system import MEMORY_LIMIT

            with self._lock:
                if not self._report:
                    limit = self._worker.memory_manager.memory_limit
                    facts = {"limit": limit, "machine": MEMORY_LIMIT, "host": self._worker.ip}
                    self._report = facts | {"fault": self._fault(limit or MEMORY_LIMIT)}
            return self._report

        def _fault(self, memory: int) -> str | None:
            import pickle

            try:
                from xdineof.version import __version__ as version
            except ImportError:
                version = ""
            if version != wanted_version:
                has = f"has xdineof {version}" if version else "lacks xdineof"
                return f"{has}; install xdineof {wanted_version} on every worker"
            return pickle.loads(pickled).fault(self._worker.state.nthreads, memory)

        def teardown(self, worker: Any) -> None:
            import sys

            if module := sys.modules.get("xdineof.storage.cache"):
                module.CACHE.clear()

    return CheckWorker()


def _size(path: str) -> int | None:
    """None for what cannot be read. Folders count as 0, since their size varies by mount."""
    if not os.access(path, os.R_OK):
        return None
    return 0 if os.path.isdir(path) else os.path.getsize(path)


def _sharing_fault(token: Location, patience: float) -> str | None:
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
