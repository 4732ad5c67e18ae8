"""Where bundles are computed: on threads of this process, or on the workers of a cluster.

No task refers to an earlier one, except to held results, so the scheduler keeps no history and a
lost worker costs only the tasks that it had.
"""

import contextlib
import contextvars
import io
import pickle
import queue
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future, wait
from dataclasses import dataclass
from functools import cache, partial
from itertools import starmap
from typing import Any, Protocol
from uuid import uuid4

import cloudpickle
from threadpoolctl import threadpool_limits

from xdineof.execution import bundles
from xdineof.execution.bundles import Call, Returned
from xdineof.execution.workers import WorkerSet
from xdineof.storage.retry import retrying

INLINE_BYTES = 200_000
"""A larger function goes to the cluster once, not with each task."""
PIECE_BYTES = 4_000_000
"""Dask warns of a graph of over 10 MB."""


class Pool(Protocol):
    """Computes the bundles of one pass."""

    def submit(self, calls: Sequence[Call], anywhere: bool = False) -> Any:
        """A future. With `anywhere`, Dask places it, and counts the workers that it kills."""

    def next_done(self) -> Any:
        """Wait for a future to end, or give None if there is room for more of them."""

    def result(self, future: Any) -> Returned: ...

    def close(self) -> None: ...


def name_of(function: Callable[..., Any]) -> str:
    return getattr(getattr(function, "func", function), "__name__", "task").strip("_<>")


class ThreadPool:
    def __init__(self, function: Callable[..., Any], finish: Any, threads: Executor) -> None:
        self._compute, self._threads = partial(bundles.compute, function, finish), threads
        self._running: set[Future] = set()
        self._done: queue.SimpleQueue = queue.SimpleQueue()

    def submit(self, calls: Sequence[Call], anywhere: bool = False) -> Any:
        future = self._threads.submit(contextvars.copy_context().run, self._compute, calls)
        self._running.add(future)
        future.add_done_callback(self._done.put)
        return future

    def next_done(self) -> Any:
        self._running.remove(future := self._done.get())
        return future

    def result(self, future: Any) -> Returned:
        return future.result()

    def close(self) -> None:
        wait([future for future in self._running if not future.cancel()])


@dataclass(eq=False)
class Held:
    """A result that stays on a worker. As an argument of a call, it stands for that result."""

    function: Callable[..., Any]
    arguments: tuple
    slot: int
    worker: str
    _future: Any = None

    @property
    def is_made(self) -> bool:
        return self._future is not None and self._future.status == "finished"

    def future(self, workers: WorkerSet) -> Any:
        if self._future is None or self._future.status in ("error", "cancelled"):
            key = f"{name_of(self.function)}-{uuid4().hex}"
            task = cloudpickle.dumps(partial(_alone, self.function, self.arguments))
            self._future = workers.submit(key, self.worker, task)
        return self._future


def held_in(call: Call) -> Held | None:
    return next((each for each in call.arguments if isinstance(each, Held)), None)


@dataclass(frozen=True)
class _Given:
    """Stands for a held result among those that a task is given."""

    number: int


@cache
def _single_threaded_blas() -> None:
    # Dask supplies the parallelism, and only workers under a nanny have BLAS limited already.
    threadpool_limits(1, "blas")


def pickled(value: Any) -> bytes:
    """Plain pickle is much quicker on many small objects, but cannot send code."""
    with contextlib.suppress(pickle.PicklingError, AttributeError, TypeError):
        if b"__main__" not in (data := pickle.dumps(value, pickle.HIGHEST_PROTOCOL)):
            return data
    return cloudpickle.dumps(value)


def _alone(function: Callable[..., Any], arguments: tuple) -> Any:
    _single_threaded_blas()
    return retrying(function, *arguments)


def _bundle(calls: Sequence[tuple], pieces: int, *given: Any) -> Returned:
    _single_threaded_blas()
    function, finish = pickle.loads(b"".join(given[:pieces]))

    def resolved(member: int, members: int, arguments: tuple) -> Call:
        own = (given[a.number] if isinstance(a, _Given) else a for a in arguments)
        return Call(member, members, tuple(own))

    return bundles.compute(function, finish, starmap(resolved, calls))


def bundle_task(calls: Sequence[Call], given: list[Any], workers: WorkerSet) -> bytes:
    """A pickled function of `given`: the pieces of the pass's function, and then the futures of
    held results, which are added here."""
    pieces = len(given)

    def stand_in(argument: Any) -> Any:
        if not isinstance(argument, Held):
            return argument
        given.append(argument.future(workers))
        return _Given(len(given) - 1)

    # Unlike named tuples, plain ones pickle without a call into Python.
    plain = [(member, members, tuple(map(stand_in, own))) for member, members, own in calls]
    return pickled(partial(_bundle, plain, pieces))


class WorkerPool:
    def __init__(self, function: Callable[..., Any], finish: Any, workers: WorkerSet) -> None:
        self._workers, self._name = workers, f"{name_of(function)}-{uuid4().hex}"
        self._done: queue.SimpleQueue = queue.SimpleQueue()
        self._places: dict[Any, str] = {}
        self._load: Counter[str] = Counter()
        self._submitted = 0
        data = cloudpickle.dumps((function, finish))
        self._pieces: list[Any] = [data]
        if len(data) > INLINE_BYTES:
            # As tasks, because scattered data would not survive its worker.
            pieces = iter(partial(io.BytesIO(data).read, PIECE_BYTES), b"")
            self._pieces = [
                workers.client.submit(bytes, piece, key=(f"shared-{self._name}", number))
                for number, piece in enumerate(pieces)
            ]

    def submit(self, calls: Sequence[Call], anywhere: bool = False) -> Any:
        given = list(self._pieces)
        held, task = held_in(calls[0]), bundle_task(calls, given, self._workers)
        # Dask would heap the tasks on the worker that has their shared pieces.
        threads = self._workers.threads_of
        idlest = min(threads, key=lambda each: (self._load[each] + 1) / threads[each], default="")
        worker = held.worker if held and held.worker in threads else idlest
        worker = "" if anywhere else worker
        self._submitted += 1
        future = self._workers.submit((self._name, self._submitted), worker, task, *given)
        self._places[future] = worker
        self._load[worker] += 1
        done, key = self._done, future.key
        future.add_done_callback(lambda _: done.put(key))
        return future

    def next_done(self) -> Any:
        if (key := self._workers.wait(self._done)) is None:
            return None
        future = next(each for each in self._places if each.key == key)
        self._load[self._places.pop(future)] -= 1
        return future

    def result(self, future: Any) -> Returned:
        result = self._workers.result(future)
        future.release()
        return result

    def close(self) -> None:
        if self._places and self._workers.client.status == "running":
            self._workers.client.cancel(list(self._places))
        self._pieces.clear()
