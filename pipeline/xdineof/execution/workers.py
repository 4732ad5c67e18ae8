"""A cluster's workers as they come and go. None computes for a run before it has been checked."""

import contextlib
import logging
import queue
import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from typing import TYPE_CHECKING, Any, NamedTuple
from uuid import uuid4
from weakref import WeakKeyDictionary

import dask

from xdineof.errors import InputError, RunError
from xdineof.execution import checks
from xdineof.storage.bulk import for_each
from xdineof.storage.locations import Location

if TYPE_CHECKING:
    from distributed import Client

logger = logging.getLogger(__name__)

WORKER_WAIT_SECONDS = 120.0
"""How long a cluster may take to offer its first worker."""
REPLACEMENT_WAIT_SECONDS = 600.0
"""How long a run waits once it has lost all workers. Pre-empted machines take minutes to return."""
GRAPH_BYTES = 4_000_000
"""Dask warns of a graph of over 10 MB."""
LOOK_SECONDS = 5.0
"""Between looks at the scheduler's list of workers."""

_UNCHECKED = "xdineof has yet to check this worker"
_DEPARTED = "xdineof-worker-departed"


class Worker(NamedTuple):
    threads: int
    memory: int


class WorkerTask(NamedTuple):
    key: Any
    worker: str
    """Only a preference, which is dropped if that worker is not there."""
    function: bytes
    """Pickled."""
    given: list[Any]
    """Its arguments, among which there may be futures."""


def is_unchecked(error: BaseException) -> bool:
    """Whether a task met a worker that has not passed. The second argument is its address."""
    return isinstance(error, PermissionError) and error.args[:1] == (_UNCHECKED,)


def is_stranded(error: BaseException) -> bool:
    """Whether a task was withdrawn because the worker that it was meant for has gone."""
    return getattr(error, "reason", None) == _DEPARTED


def _gate(refusal: str) -> Callable[..., Any]:
    # Nested, so that it travels as code and runs on workers that lack xdineof.
    def gate(plugin: str, task: bytes, given: list[Any]) -> Any:
        import pickle

        from distributed import get_worker

        worker = get_worker()
        check: Any = worker.plugins.get(plugin)
        if check is None or check.report()["fault"]:
            raise PermissionError(refusal, worker.address)
        return pickle.loads(task)(*given)

    return gate


def _reports(client: "Client", workers: Sequence[str], plugin: str) -> dict[str, Any]:
    """What the plugin says of each worker, or None. Those that go meanwhile are left out."""

    async def report(dask_worker: Any) -> Any:
        import asyncio

        # Slow storage must not stop a worker from answering its scheduler.
        check = dask_worker.plugins.get(plugin)
        return check and await asyncio.to_thread(check.report)

    answers = client.run(report, workers=list(workers), on_error="return") if workers else {}
    for answer in answers.values():
        if isinstance(answer, Exception) and not isinstance(answer, OSError):
            raise answer
    return {worker: a for worker, a in answers.items() if not isinstance(a, Exception)}


class WorkerSet:
    def __init__(self, client: "Client", may_grow: bool = True) -> None:
        self.client = client
        self.may_grow = may_grow
        """False for a cluster that the run has started, with a fixed number of workers."""
        self.threads_of: dict[str, int] = {}
        """The workers that have been checked and are still there."""
        self._requirements = checks.Requirements()
        self._plugin, self._gate = f"xdineof-{uuid4().hex}", _gate(_UNCHECKED)
        self._placed: WeakKeyDictionary[Any, str] = WeakKeyDictionary()
        self._hosts: dict[str, str] = {}
        self._looked = self._last_seen = time.monotonic()

    def survey(self) -> list[Worker]:
        """Check the first workers, waiting for one if need be."""
        if not (found := self._check_all()):
            self._await_first()
            found = self._check_new()
        if not found:
            raise InputError(
                "the Dask cluster has lost its workers; start some and repeat the command"
            )
        return found

    def require_sight(self, paths: Sequence[str], folders: Sequence[Location]) -> None:
        """Of the present workers, and of those to come."""
        self._requirements.add_inputs(paths)
        for_each(self._requirements.add_folder, folders, not all(f.is_local for f in folders))
        self._check_all()

    def require_memory(self, needed: Callable[[int], int]) -> None:
        """Of the workers to come, by their number of threads. The plan suits the present ones."""
        self._requirements.memory = needed
        self._send_requirements()

    def has_scheduler(self) -> bool:
        """Whether the scheduler still answers."""
        try:
            return self.client.status == "running" and self.client.nthreads() is not None
        except Exception:
            return False

    def close(self) -> None:
        """Leave the workers and the folders as they were found."""
        with contextlib.suppress(Exception):  # The scheduler may have gone.
            if self.client.status == "running":
                self.client.unregister_worker_plugin(self._plugin)
        with contextlib.suppress(Exception):  # The next run clears what stays.
            self._requirements.remove_tokens()

    def count_threads(self) -> int:
        """At least one, since an adaptive cluster starts workers only when there is a task."""
        if time.monotonic() - self._looked >= LOOK_SECONDS:
            self._look()
        return max(sum(self.threads_of.values()), 1)

    def admit(self, address: str) -> None:
        """Check a worker that a task has met."""
        self.threads_of.pop(address, None)  # A new process may have taken the port of an old one.
        self._look()

    def submit(self, tasks: Sequence[WorkerTask]) -> list[Any]:
        """Their futures. They go to the scheduler together, and so start together."""
        if len(tasks) > 1 and sum(len(task.function) for task in tasks) > GRAPH_BYTES:
            return self.submit(tasks[: len(tasks) // 2]) + self.submit(tasks[len(tasks) // 2 :])
        keys, workers, functions, given = map(list, zip(*tasks, strict=True))
        preferred = {k: [w] * (w in self.threads_of) for k, w in zip(keys, workers, strict=True)}
        with dask.annotate(workers=preferred.get, allow_other_workers=True):
            # Dask would otherwise hash all arguments, although the tasks have keys.
            futures = self.client.map(
                self._gate, [self._plugin] * len(keys), functions, given, key=keys, pure=False
            )
        for future in futures:
            if preferred[future.key]:
                self._placed[future] = preferred[future.key][0]
        return list(futures)

    def wait(self, done: queue.SimpleQueue) -> list[Any]:
        """All items of the queue once it has any, or none if more threads have become available."""
        threads = self.count_threads()
        while self.count_threads() <= threads:
            with contextlib.suppress(queue.Empty):
                return [done.get(timeout=LOOK_SECONDS), *(done.get() for _ in range(done.qsize()))]
        return []

    def results(self, futures: Sequence[Any]) -> list[Any]:
        """Of finished tasks, in one request to each worker."""
        if len(futures) == 1:
            return [self.result(futures[0])]
        # Dask's gather has no time limit, and would wait for ever if all workers went just now.
        gathered: Future = Future()

        def gather() -> None:
            try:
                gathered.set_result(self.client.gather(list(futures)))
            except BaseException as error:
                gathered.set_exception(error)

        threading.Thread(target=gather, name="xdineof-gather", daemon=True).start()
        while not wait([gathered], LOOK_SECONDS).done:
            self._look()
        return list(gathered.result())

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

    def _send_requirements(self) -> None:
        # A worker that goes meanwhile fails the call. Any that it missed show up without a report.
        with contextlib.suppress(OSError):
            self.client.register_plugin(checks.worker_plugin(self._requirements), name=self._plugin)

    def _check_all(self) -> list[Worker]:
        self._send_requirements()
        self.threads_of = {}
        return self._check_new()

    def _check_new(self) -> list[Worker]:
        present = self.client.nthreads()
        self._looked = time.monotonic()
        self.threads_of = {key: n for key, n in self.threads_of.items() if key in present}
        new = sorted(present.keys() - self.threads_of.keys())
        reports = _reports(self.client, new, self._plugin)
        refused = any(report and report["fault"] for report in reports.values())
        if None in reports.values() or (refused and self._requirements.forget_lost_tokens()):
            self._send_requirements()
            reports = _reports(self.client, new, self._plugin)
        reports = {address: report for address, report in reports.items() if report}
        self._hosts |= {address: report["host"] for address, report in reports.items()}
        sharing = Counter(self._hosts.get(address) for address in present)
        joined = []
        for address, report in reports.items():
            # Only the client knows how many workers without a limit share a machine.
            memory = report["limit"] or report["machine"] // sharing[report["host"]]
            joined.append(worker := Worker(present[address], memory))
            if fault := report["fault"] or self._requirements.memory_fault(*worker):
                raise InputError(f"the worker {address} {fault}")
        self.threads_of |= {address: present[address] for address in reports}
        return joined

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
