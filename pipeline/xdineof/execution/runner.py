"""Passes of one shape: call a function on each block, and add up the results of each group."""

from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import dask

from xdineof.execution import direct
from xdineof.execution.bundles import Call, Pace, Returned, Sums
from xdineof.execution.cluster import Cluster
from xdineof.execution.pools import Held, Pool, ThreadPool, WorkerPool, held_in, name_of
from xdineof.execution.scratch import LostChunkError
from xdineof.execution.workers import is_stranded, is_unchecked

THREAD_SECONDS = (0.005, 0.5)
WORKER_SECONDS = (0.5, 10.0)
"""The least and most for a bundle. Client and scheduler spend about 8 ms on each."""
RUNNING_PER_THREAD = 2
WAITING_PER_THREAD = 8
"""Results are taken in order. This many may wait, where they were made, behind a slow bundle."""
MOST_LOSSES = 5
"""Of one chunk for one bundle. More means that the worker does not see what others write."""


@dataclass(eq=False)
class _Bundle:
    calls: Sequence[Call]
    future: Any
    losses: Counter[str]
    done: bool = False


def _give_up(lost: LostChunkError) -> None:
    raise lost


class Runner:
    """Runs idempotent calls on the cluster, or on threads without one."""

    def __init__(self, cluster: Cluster, mend: Callable[[LostChunkError], None] = _give_up) -> None:
        """`mend` makes a scratch chunk again."""
        self.cluster, self.mend = cluster, mend
        self._paces: dict[tuple[str, int], Pace] = {}
        self._needs_tasks = False
        # Starting threads takes as long as a short pass. They end with the runner.
        self._threads = ThreadPoolExecutor(max(cluster.threads, 1), "xdineof")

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
        workers = self.cluster.pool
        pace = self._paces.setdefault(
            (name_of(function), len(calls)), Pace(*(WORKER_SECONDS if workers else THREAD_SECONDS))
        )
        sums, start = Sums(finish), 0
        if results := self._directly(function, finish, calls, pace):
            for result in results:
                yield from (whole.value for term in result.terms for whole in sums.take(term))
            if advance:
                advance(len(calls))
            return
        pool: Pool = (
            WorkerPool(function, finish, workers)
            if workers
            else ThreadPool(function, finish, self._threads)
        )
        waiting: deque[_Bundle] = deque()
        running: dict[Any, _Bundle] = {}

        def submit(some: Sequence[Call]) -> None:
            waiting.append(_Bundle(some, pool.submit(some), Counter()))
            running[waiting[-1].future] = waiting[-1]

        with closing(pool):
            while start < len(calls) or waiting:
                threads = workers.count_threads() if workers else self.cluster.threads
                while start < len(calls):
                    if held_in(calls[start]):
                        stop = _end_of_slot(calls, start)
                    elif (
                        # The first bundles are small, and only show what the calls cost.
                        len(running) < (RUNNING_PER_THREAD if pace.calls else 1) * threads
                        and len(waiting) < WAITING_PER_THREAD * threads
                    ):
                        stop = pace.cut(calls, start, threads)
                    else:
                        break
                    submit(calls[start:stop])
                    start = stop
                if not waiting[0].done:
                    if (ended := pool.next_done()) is None:
                        continue
                    bundle = running.pop(ended)
                    # A failure is dealt with at once, since others are likely to meet its cause.
                    if _has_failed(bundle.future) and self._taken(pool, bundle) is None:
                        running[bundle.future] = bundle
                        continue
                    bundle.done = True
                    if advance:
                        advance(len(bundle.calls))
                if waiting[0].done:
                    bundle = waiting[0]
                    if (result := self._taken(pool, bundle)) is None:
                        running[bundle.future] = bundle
                        continue
                    waiting.popleft()
                    pace.record(len(bundle.calls), result)
                    yield from (whole.value for term in result.terms for whole in sums.take(term))

    def _directly(
        self, function: Callable[..., Any], finish: Any, calls: Sequence[Call], pace: Pace
    ) -> list[Returned] | None:
        """A pass over held results that has proved short need not be scheduled."""
        workers = self.cluster.pool
        if self._needs_tasks or not (workers and pace.calls and all(map(_is_on_hand, calls))):
            return None
        seconds = len(calls) * pace.seconds / pace.calls / workers.count_threads()
        if seconds > direct.LONGEST_SECONDS:
            return None
        results = direct.run(function, finish, calls, workers)
        self._needs_tasks = results is None
        return results

    def _taken(self, pool: Pool, bundle: _Bundle) -> Any:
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
        bundle.future, bundle.done = pool.submit(bundle.calls, anywhere=True), False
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
        if not (workers := self.cluster.pool):
            return self.run(function, [[each] for each in arguments])
        self._needs_tasks = False
        workers.count_threads()
        slots = [worker for worker, n in workers.threads_of.items() for _ in range(n)] or [""]
        numbers = (i * len(slots) // len(arguments) for i in range(len(arguments)))
        return [
            Held(function, each, n, slots[n]) for each, n in zip(arguments, numbers, strict=True)
        ]

    def compute(self, delayed: Sequence[Any]) -> list[Any]:
        """Compute tasks that depend on the user's own Dask graph."""
        if workers := self.cluster.pool:
            return workers.compute(delayed)
        return list(dask.compute(*delayed, scheduler="threads", num_workers=self.cluster.threads))


def _is_on_hand(call: Call) -> bool:
    return bool((held := held_in(call)) and held.is_made)


def _has_failed(future: Any) -> bool:
    return future.status != "finished" if hasattr(future, "status") else bool(future.exception())


def _end_of_slot(calls: Sequence[Call], start: int) -> int:
    """Calls on held results make one bundle for each thread that holds some."""
    slot = getattr(held_in(calls[start]), "slot", None)
    others = (
        i for i in range(start, len(calls)) if getattr(held_in(calls[i]), "slot", None) != slot
    )
    return next(others, len(calls))
