"""A cluster's workers as they come and go. None computes for a run before it has been checked."""

import contextlib
import logging
import queue
import time
from collections import Counter
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple
from uuid import uuid4
from weakref import WeakKeyDictionary

from xdineof.errors import InputError, RunError
from xdineof.execution import checks
from xdineof.storage.locations import Location

if TYPE_CHECKING:
    from distributed import Client

logger = logging.getLogger(__name__)

WORKER_WAIT_SECONDS = 120.0
"""How long a cluster may take to offer its first worker."""
REPLACEMENT_WAIT_SECONDS = 600.0
"""How long a run waits once it has lost all workers. Pre-empted machines take minutes to return."""
LOOK_SECONDS = 5.0
"""Between looks at the scheduler's list of workers."""

_UNCHECKED = "xdineof has yet to check this worker"
_DEPARTED = "xdineof-worker-departed"
ADMITTED: set[tuple[str, str]] = set()
"""In a worker's process: the runs that have checked it, each with the worker's address."""


class Worker(NamedTuple):
    threads: int
    memory: int


def is_unchecked(error: BaseException) -> bool:
    """Whether a task met a new worker. Its address is then the error's second argument."""
    return isinstance(error, PermissionError) and error.args[:1] == (_UNCHECKED,)


def is_stranded(error: BaseException) -> bool:
    """Whether a task was withdrawn because the worker that it was meant for has gone."""
    return getattr(error, "reason", None) == _DEPARTED


def _gate(refusal: str) -> Callable[..., Any]:
    # Nested, so that it travels as code and runs on workers that lack xdineof.
    def gate(run: str, task: bytes, *given: Any) -> Any:
        import pickle
        import sys

        from distributed import get_worker

        address = get_worker().address
        admitted = getattr(sys.modules.get("xdineof.execution.workers"), "ADMITTED", ())
        if (run, address) not in admitted:
            raise PermissionError(refusal, address)
        return pickle.loads(task)(*given)

    return gate


async def _admit(run: str, dask_worker: Any) -> None:
    ADMITTED.add((run, dask_worker.address))


class WorkerSet:
    def __init__(self, client: "Client") -> None:
        self.client = client
        self.threads_of: dict[str, int] = {}
        """The workers that have been checked and are still there."""
        self.needed_memory: Callable[[int], int] = lambda threads: 0
        """By a worker of so many threads, for the tasks that have been planned."""
        self._run, self._gate = uuid4().hex, _gate(_UNCHECKED)
        self._inputs: list[str] = []
        self._folders: list[Location] = []
        self._placed: WeakKeyDictionary[Any, str] = WeakKeyDictionary()
        self._hosts: dict[str, str] = {}
        self._looked = self._last_seen = time.monotonic()

    def survey(self) -> list[Worker]:
        """Check the first workers, waiting for one if need be."""
        if not (found := self._check_new()):
            self._await_first()
            found = self._check_new()
        if not found:
            raise InputError(
                "the Dask cluster has lost its workers; start some and repeat the command"
            )
        return found

    def require_sight(self, paths: Sequence[str], folders: Sequence[Location]) -> None:
        """Of the present workers, and of those to come."""
        inputs = checks.local_sample(paths)
        self._check_sight(list(self.threads_of), inputs, folders)
        self._inputs += inputs
        self._folders += folders

    def count_threads(self) -> int:
        """At least one, since an adaptive cluster starts workers only when there is a task."""
        if time.monotonic() - self._looked >= LOOK_SECONDS:
            self._look()
        return max(sum(self.threads_of.values()), 1)

    def admit(self, address: str) -> None:
        """Check a worker that a task has met."""
        self.threads_of.pop(address, None)  # A new process may have taken the port of an old one.
        self._look()

    def submit(self, key: Any, worker: str, task: bytes, *given: Any) -> Any:
        """A future of the pickled function `task`, on `worker` for preference."""
        if worker not in self.threads_of:
            return self.client.submit(self._gate, self._run, task, *given, key=key)
        future = self.client.submit(
            self._gate, self._run, task, *given, key=key, workers=[worker], allow_other_workers=True
        )
        self._placed[future] = worker
        return future

    def wait(self, done: queue.SimpleQueue) -> Any:
        """The next item of the queue, or None if more threads have become available."""
        threads = self.count_threads()
        while self.count_threads() <= threads:
            with contextlib.suppress(queue.Empty):
                return done.get(timeout=LOOK_SECONDS)
        return None

    def result(self, future: Any) -> Any:
        """Even a finished task must be computed again if its worker goes."""
        patience = LOOK_SECONDS
        while True:
            try:
                return future.result(timeout=patience)
            except TimeoutError:
                if future.status == "error" and isinstance(future.exception(), TimeoutError):
                    raise
                if future.status == "finished":  # It is only slow to arrive.
                    patience *= 2
                self._look()

    def compute(self, collections: Sequence[Any]) -> list[Any]:
        """Compute Dask collections. A worker that joins meanwhile is checked at the next look."""
        self._look()
        futures = self.client.compute(list(collections))
        try:
            return [self.result(each) if hasattr(each, "key") else each for each in futures]
        finally:
            if self.client.status == "running":
                self.client.cancel([each for each in futures if hasattr(each, "key")])

    def _look(self) -> None:
        had_workers = bool(self.threads_of)
        try:
            joined = self._check_new()
        except InputError as refusal:
            raise RunError(f"{refusal}. Then repeat the command to resume") from None
        # Once a cluster has been empty, Dask keeps a task waiting for the worker that it prefers.
        if stranded := [f for f, worker in self._placed.items() if worker not in self.threads_of]:
            for future in stranded:
                del self._placed[future]
            self.client.cancel(stranded, reason=_DEPARTED)
        if joined:
            logger.info("Workers: %d, of which %d new", len(self.threads_of), len(joined))
        if self.threads_of or had_workers:
            self._last_seen = time.monotonic()
        if had_workers and not self.threads_of:
            logger.warning("No Dask worker is left; waiting %.0f s", REPLACEMENT_WAIT_SECONDS)
        elif not self.threads_of and time.monotonic() - self._last_seen > REPLACEMENT_WAIT_SECONDS:
            raise RunError(
                f"the Dask cluster has had no worker for {REPLACEMENT_WAIT_SECONDS:.0f} s; "
                "start some and repeat the command to resume"
            )

    def _check_new(self) -> list[Worker]:
        present = self.client.nthreads()
        self._looked = time.monotonic()
        self.threads_of = {key: n for key, n in self.threads_of.items() if key in present}
        said = checks.introductions(self.client, sorted(present.keys() - self.threads_of.keys()))
        self._hosts |= {address: own["host"] for address, own in said.items()}
        sharing = Counter(self._hosts.get(address) for address in present)
        found = {
            address: Worker(
                present[address], own["limit"] or own["machine"] // sharing[own["host"]]
            )
            for address, own in said.items()
        }
        for address, worker in found.items():
            if worker.memory < (needed := self.needed_memory(worker.threads)):
                raise InputError(
                    f"the worker {address} has {worker.memory / 1e6:.0f}MB, and this run's tasks "
                    f"need {needed / 1e6:.0f}MB; give it more memory or fewer threads, or stop it"
                )
        if found:
            self._check_sight(list(found), self._inputs, self._folders)
        admitted = checks.ask(self.client, list(found), _admit, self._run)
        self.threads_of |= {address: present[address] for address in admitted}
        return [found[address] for address in admitted]

    def _check_sight(
        self, workers: list[str], inputs: list[str], folders: Sequence[Location]
    ) -> None:
        checks.require_inputs(self.client, workers, inputs)
        for folder in folders:
            checks.require_shared(self.client, workers, folder)

    def _await_first(self) -> None:
        logger.info("Waiting up to %.0f s for a Dask worker", WORKER_WAIT_SECONDS)
        # An adaptive cluster starts workers only when there is a task for them.
        task = self.client.submit(int, pure=False)
        try:
            task.result(timeout=WORKER_WAIT_SECONDS)
        except TimeoutError:
            raise InputError(
                f"no worker joined the Dask scheduler within {WORKER_WAIT_SECONDS:.0f} s; "
                "start some with `dask worker` and repeat the command"
            ) from None
        finally:
            task.release()
