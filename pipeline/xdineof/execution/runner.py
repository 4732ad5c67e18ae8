"""Passes of one shape: call a function on each block, and add up the results of each group."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import groupby
from typing import Any

import dask

from xdineof.execution.bundles import Call, Pace, Sums, Work
from xdineof.execution.cluster import Cluster
from xdineof.execution.dispatch import ANYWHERE, Assignment, Dispatcher, homes_of
from xdineof.execution.passes import Pass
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
        with closing(pool):
            current = Pass(calls, pool, dispatcher, self._recover)
            current.submit(on_held)
            sums = Sums(finish)
            while not current.is_over:
                current.hand_out(self._threads_of())
                if not current.gather(pace) and (done := current.wait()) and advance:
                    advance(done)
                for result in current.take():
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

    def _recover(self, error: Exception, losses: Counter[str]) -> None:
        """Mend what made a bundle fail, or raise the error. `losses` counts its lost chunks."""
        if isinstance(error, LostChunkError):
            losses[str(error)] += 1
            if losses[str(error)] > MOST_LOSSES:
                raise error
            self.mend(error)
        elif self.cluster.pool and is_unchecked(error):
            self.cluster.pool.admit(error.args[1])
        elif not is_stranded(error):
            raise error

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


def _by_slot(calls: Sequence[Call]) -> list[Assignment]:
    """A pass over held results has one bundle for each thread that holds some. Others have none."""
    if not (calls and held_in(calls[0])):
        return []
    places = [(held.slot, held.worker) for held in map(held_in, calls) if held]
    assignments, start = [], 0
    for (_, worker), run in groupby(places):
        assignments.append(Assignment(start, start := start + len(list(run)), worker))
    return assignments
