"""Where bundles are computed: on threads of this process, or on the workers of a cluster.

No task refers to an earlier one, except to held results, so the scheduler keeps no history and a
lost worker costs only the tasks that it had.
"""

import contextlib
import contextvars
import io
import pickle
import queue
import re
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future, wait
from dataclasses import dataclass
from functools import partial
from itertools import starmap
from typing import Any, NamedTuple, Protocol
from uuid import uuid4

import cloudpickle

from xdineof.execution import blas, bundles
from xdineof.execution.bundles import Call, Returned, Work
from xdineof.execution.workers import GRAPH_BYTES, WorkerSet, WorkerTask
from xdineof.storage.cache import CACHE

INLINE_BYTES = 200_000
"""A larger function goes to the cluster once, not with each task."""


class Order(NamedTuple):
    """A bundle to be computed."""

    calls: Sequence[Call]
    worker: str
    """Its address, which is only a preference, or none."""
    upcoming: Sequence[tuple] = ()


class Pool(Protocol):
    """Computes the bundles of one pass."""

    def submit(self, orders: Sequence[Order]) -> list[Any]:
        """For each order, a future of `bundles.compute`."""

    def ended(self) -> list[Any]:
        """Wait for futures to end. There are none if there is room for more of them."""

    def results(self, futures: Sequence[Any]) -> list[Returned]: ...

    def close(self) -> None: ...


def task_name(stage: str, function: Callable[..., Any]) -> str:
    """Such as `local-OI-solve`. Dask groups tasks by the words that their keys begin with."""
    while hasattr(function, "func"):
        function = function.func
    return "-".join(re.findall("[A-Za-z]+", f"{stage} {getattr(function, '__name__', 'task')}"))


class ThreadPool:
    def __init__(self, work: Work, threads: Executor) -> None:
        self._compute, self._threads = partial(bundles.compute, work), threads
        self._running: set[Future] = set()
        self._done: queue.SimpleQueue = queue.SimpleQueue()

    def submit(self, orders: Sequence[Order]) -> list[Any]:
        futures = [
            self._threads.submit(contextvars.copy_context().run, self._compute, order.calls)
            for order in orders
        ]
        self._running.update(futures)
        for future in futures:
            future.add_done_callback(self._done.put)
        return futures

    def ended(self) -> list[Any]:
        self._running.remove(future := self._done.get())
        return [future]

    def results(self, futures: Sequence[Any]) -> list[Returned]:
        return [future.result() for future in futures]

    def close(self) -> None:
        wait([future for future in self._running if not future.cancel()])


@dataclass(eq=False)
class Held:
    """A result that stays on a worker. As an argument of a call, it stands for that result."""

    work: Work
    name: str
    arguments: tuple
    slot: int
    worker: str
    _future: Any = None

    def future(self, workers: WorkerSet) -> Any:
        if self._future is None or self._future.status in ("error", "cancelled"):
            function = cloudpickle.dumps(partial(_alone, self.work, self.arguments))
            key = f"{self.name}-{uuid4().hex}"
            (self._future,) = workers.submit([WorkerTask(key, self.worker, function, [])])
        return self._future


def held_in(call: Call) -> Held | None:
    return next((each for each in call.arguments if isinstance(each, Held)), None)


@dataclass(frozen=True)
class _Given:
    """Stands for a held result among those that a task is given."""

    number: int


def pickled(value: Any) -> bytes:
    """Plain pickle is much quicker on many small objects, but cannot send code."""
    with contextlib.suppress(pickle.PicklingError, AttributeError, TypeError):
        if b"__main__" not in (data := pickle.dumps(value, pickle.HIGHEST_PROTOCOL)):
            return data
    return cloudpickle.dumps(value)


def _on_worker(work: Work, calls: Sequence[Call], upcoming: Sequence[tuple] = ()) -> Returned:
    from distributed import get_worker

    if work.cache:
        CACHE.set_limits(work.cache, get_worker().local_directory)
    with blas.single_threaded():
        return bundles.compute(work, calls, upcoming)


def _alone(work: Work, arguments: tuple) -> Any:
    return _on_worker(work, [Call(0, 1, arguments)]).terms[0].value


def _bundle(
    calls: Sequence[tuple], upcoming: Sequence[tuple], pieces: int, *given: Any
) -> Returned:
    """`given` are the `pieces` of the pickled work, and then held results."""

    def resolved(member: int, members: int, arguments: tuple) -> Call:
        values = (given[a.number] if isinstance(a, _Given) else a for a in arguments)
        return Call(member, members, tuple(values))

    work = pickle.loads(b"".join(given[:pieces]))
    return _on_worker(work, list(starmap(resolved, calls)), upcoming)


def _report_end(done: queue.SimpleQueue, key: Any, future: Any) -> None:
    done.put(key)


class WorkerPool:
    def __init__(self, work: Work, name: str, workers: WorkerSet) -> None:
        self._workers, self._name = workers, f"{name}-{uuid4().hex}"
        self._done: queue.SimpleQueue = queue.SimpleQueue()
        self._running: dict[Any, Any] = {}
        self._submitted = 0
        data = cloudpickle.dumps(work)
        self._pieces: list[Any] = [data]
        if len(data) > INLINE_BYTES:
            # As tasks, because scattered data would not survive its worker.
            pieces = iter(partial(io.BytesIO(data).read, GRAPH_BYTES), b"")
            self._pieces = [
                workers.client.submit(bytes, piece, key=(f"shared-{self._name}", number))
                for number, piece in enumerate(pieces)
            ]

    def submit(self, orders: Sequence[Order]) -> list[Any]:
        futures = self._workers.submit(list(map(self._task, orders)))
        for future in futures:
            self._running[future.key] = future
            future.add_done_callback(partial(_report_end, self._done, future.key))
        return futures

    def _task(self, order: Order) -> WorkerTask:
        given = list(self._pieces)

        def stand_in(argument: Any) -> Any:
            if not isinstance(argument, Held):
                return argument
            given.append(argument.future(self._workers))
            return _Given(len(given) - 1)

        # Unlike named tuples, plain ones pickle without a call into Python.
        plain = [(*place, tuple(map(stand_in, arguments))) for *place, arguments in order.calls]
        function = pickled(partial(_bundle, plain, order.upcoming, len(self._pieces)))
        self._submitted += 1
        return WorkerTask((self._name, self._submitted), order.worker, function, given)

    def ended(self) -> list[Any]:
        return [self._running.pop(key) for key in self._workers.wait(self._done)]

    def results(self, futures: Sequence[Any]) -> list[Returned]:
        results = self._workers.results(futures)
        for future in futures:
            future.release()
        return results

    def close(self) -> None:
        if self._running and self._workers.client.status == "running":
            self._workers.client.cancel(list(self._running.values()))
        self._pieces.clear()
