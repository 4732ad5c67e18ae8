"""Passes of one shape: call a function on each block, and add up the results of each group."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

import dask

from xdineof.execution.bundles import Call, Pace, Sums, Work
from xdineof.execution.cluster import Cluster
from xdineof.execution.dispatch import ANYWHERE, Assignment, Dispatcher, homes_of
from xdineof.execution.pools import Held, Pool, ThreadPool, WorkerPool, held_in, task_name
from xdineof.execution.scratch import LostChunkError
from xdineof.execution.workers import is_stranded, is_unchecked
from xdineof.storage.cache import CACHE
from xdineof.storage.fetching import Declared

THREAD_SECONDS = (0.005, 0.5)
WORKER_SECONDS = (0.5, 10.0)
"""The least and most for a bundle."""
MOST_LOSSES = 5
"""Of one chunk for one bundle. More means that the worker does not see what others write."""


@dataclass(eq=False)
class _Bundle:
    assignment: Assignment
    calls: Sequence[Call]
    future: Any
    losses: Counter[str] = field(default_factory=Counter)
    done: bool = False


def _give_up(lost: LostChunkError) -> None:
    raise lost


class Runner:
    """Runs idempotent calls on the cluster, or on threads without one."""

    def __init__(
        self,
        cluster: Cluster,
        mend: Callable[[LostChunkError], None] = _give_up,
        stage: Callable[[], str] = str,
    ) -> None:
        """`mend` makes a scratch chunk again, and `stage` tells what to name tasks after."""
        self.cluster, self.mend, self._stage = cluster, mend, stage
        self._paces: dict[tuple[str, int], Pace] = {}
        # Starting threads takes as long as a short pass. They end with the runner.
        self._threads = ThreadPoolExecutor(max(cluster.threads, 1), "xdineof")
        if cluster.cache and not cluster.pool:
            CACHE.set_limits(cluster.cache)

    def stream(
        self,
        function: Callable[..., Any],
        groups: Sequence[Sequence[tuple]],
        finish: Callable[[Any], Any] | None = None,
        advance: Callable[[int], None] | None = None,
    ) -> Iterator[Any]:
        """For each group, `finish` of the sum of `function(*arguments)` over its members.

        `advance` is told how many more calls are done.
        """
        if not all(map(len, groups)):
            raise ValueError("a group has no members")
        calls = [Call(i, len(group), each) for group in groups for i, each in enumerate(group)]
        workers, name = self.cluster.pool, task_name(self._stage(), function)
        pace = self._paces.setdefault(
            (name, len(calls)), Pace(*(WORKER_SECONDS if workers else THREAD_SECONDS))
        )
        work = self._work(function, finish)
        pool: Pool = WorkerPool(work, name, workers) if workers else ThreadPool(work, self._threads)
        on_held = _by_slot(calls)
        dispatcher = self._dispatcher(work, [] if on_held else calls, pace)
        waiting: dict[int, _Bundle] = {}
        running: dict[Any, _Bundle] = {}

        def submit(assignment: Assignment) -> None:
            start, stop, worker, upcoming = assignment
            following = [] if upcoming is None else [calls[upcoming].arguments]
            future = pool.submit(calls[start:stop], worker, following)
            waiting[start] = running[future] = _Bundle(assignment, calls[start:stop], future)

        sums, taken = Sums(finish), 0
        with closing(pool):
            for assignment in on_held:
                submit(assignment)
            while taken < len(calls):
                while more := dispatcher.next(self._threads_of(), len(waiting)):
                    submit(more)
                if not (taken in waiting and waiting[taken].done):
                    if (ended := pool.next_done()) is None:
                        continue
                    bundle = running.pop(ended)
                    # A failure is dealt with at once, since others are likely to meet its cause.
                    if _has_failed(bundle.future) and self._result(pool, bundle) is None:
                        running[bundle.future] = bundle
                        continue
                    bundle.done = True
                    dispatcher.ended(bundle.assignment)
                    if advance:
                        advance(len(bundle.calls))
                if taken in waiting and (bundle := waiting[taken]).done:
                    if (result := self._result(pool, bundle)) is None:
                        dispatcher.resumed(bundle.assignment)
                        running[bundle.future] = bundle
                        continue
                    del waiting[taken]
                    taken = bundle.assignment.stop
                    pace.record(len(bundle.calls), result)
                    yield from (whole.value for term in result.terms for whole in sums.take(term))

    def _work(self, function: Callable[..., Any], finish: Any = None) -> Work:
        """A run without a cache has only local data, for which no reads need be declared."""
        if isinstance(function, Declared) and not self.cluster.cache:
            function = function.func
        return Work(function, finish, self.cluster.cache)

    def _threads_of(self) -> dict[str, int]:
        """An empty cluster counts as one thread, since an adaptive one grows only for a task."""
        if workers := self.cluster.pool:
            workers.count_threads()
            return workers.threads_of or {ANYWHERE: 1}
        return {ANYWHERE: self.cluster.threads}

    def _dispatcher(self, work: Work, calls: Sequence[Call], pace: Pace) -> Dispatcher:
        if not (workers := self.cluster.pool):
            return Dispatcher(calls, pace)
        position = work.function.position if isinstance(work.function, Declared) else None
        homes = homes_of(calls, position, self._threads_of()) if position else ()
        return Dispatcher(calls, pace, homes, workers.may_grow)

    def _result(self, pool: Pool, bundle: _Bundle) -> Any:
        """The bundle's result, or None if it has been submitted again for a cause now mended."""
        try:
            return pool.result(bundle.future)
        except LostChunkError as lost:
            bundle.losses[str(lost)] += 1
            if bundle.losses[str(lost)] > MOST_LOSSES:
                raise
            self.mend(lost)
        except PermissionError as error:
            if not (self.cluster.pool and is_unchecked(error)):
                raise
            self.cluster.pool.admit(error.args[1])
        except CancelledError as error:
            if not is_stranded(error):
                raise
        # Dask counts the workers that a task kills only if it has placed that task itself.
        bundle.future, bundle.done = pool.submit(bundle.calls, ANYWHERE), False
        return None

    def run(
        self,
        function: Callable[..., Any],
        groups: Sequence[Sequence[tuple]],
        finish: Callable[[Any], Any] | None = None,
        advance: Callable[[int], None] | None = None,
    ) -> list[Any]:
        """All of `stream`."""
        return list(self.stream(function, groups, finish, advance))

    def total(self, function: Callable[..., tuple], arguments: Sequence[tuple]) -> tuple:
        """The sum over one group."""
        return self.run(function, [arguments])[0]

    def hold(self, function: Callable[..., Any], arguments: Sequence[tuple]) -> list[Any]:
        """Results that stay on the workers, to be arguments of later calls.

        They are made when first needed, and again if they are lost. Neighbours share a worker.
        """
        if not self.cluster.pool:
            return self.run(function, [[each] for each in arguments])
        work, name = self._work(function), task_name(self._stage(), function)
        slots = [worker for worker, n in self._threads_of().items() for _ in range(n)]
        numbers = (i * len(slots) // len(arguments) for i in range(len(arguments)))
        return [
            Held(work, name, each, n, slots[n]) for each, n in zip(arguments, numbers, strict=True)
        ]

    def compute(self, delayed: Sequence[Any]) -> list[Any]:
        """Compute tasks that depend on the user's own Dask graph."""
        if workers := self.cluster.pool:
            return workers.compute(delayed)
        return list(dask.compute(*delayed, scheduler="threads", num_workers=self.cluster.threads))


def _has_failed(future: Any) -> bool:
    return future.status != "finished" if hasattr(future, "status") else bool(future.exception())


def _by_slot(calls: Sequence[Call]) -> list[Assignment]:
    """A pass over held results has one bundle for each thread that holds some. Others have none."""
    if not (calls and held_in(calls[0])):
        return []
    places = [(held.slot, held.worker) for held in map(held_in, calls) if held]
    assignments, start = [], 0
    for (_, worker), run in groupby(places):
        assignments.append(Assignment(start, start := start + len(list(run)), worker))
    return assignments
