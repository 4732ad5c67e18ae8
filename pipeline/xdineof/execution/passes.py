"""The bundles of one pass on their way: out to the workers, and back in the order of the calls."""

import heapq
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from xdineof.execution.bundles import Call, Pace, Returned
from xdineof.execution.dispatch import ANYWHERE, Assignment, Dispatcher
from xdineof.execution.pools import Order, Pool

GATHERED_BYTES = 32_000_000
"""About how much the client holds of results whose turn has yet to come."""
UNMEASURED_CALL_BYTES = 1_000_000
"""What a call is taken to return until one has."""


@dataclass(eq=False)
class Bundle:
    assignment: Assignment
    calls: Sequence[Call]
    future: Any
    losses: Counter[str] = field(default_factory=Counter)
    result: Returned | None = None


class Pass:
    def __init__(
        self,
        calls: Sequence[Call],
        pool: Pool,
        dispatcher: Dispatcher,
        recover: Callable[[Exception, Counter[str]], None],
    ) -> None:
        """`recover` mends the cause of a bundle's failure, or raises it."""
        self._calls, self._pool, self._dispatcher, self._recover = calls, pool, dispatcher, recover
        self._taken = 0
        """The results of so many calls have been taken."""
        self._waiting: dict[int, Bundle] = {}
        """By their first calls, the bundles whose results have yet to be taken."""
        self._running: dict[Any, Bundle] = {}
        self._finished: list[int] = []
        """A heap of the first calls of the bundles whose results still lie with the workers."""
        self._gathered_bytes = 0

    @property
    def is_over(self) -> bool:
        return self._taken == len(self._calls)

    def hand_out(self, threads_of: Mapping[str, int]) -> None:
        """Submit as many further bundles as these workers should have."""
        assignments: list[Assignment] = []
        while more := self._dispatcher.next(threads_of, len(self._waiting) + len(assignments)):
            assignments.append(more)
        self.submit(assignments)

    def submit(self, assignments: Sequence[Assignment]) -> None:
        orders = [
            Order(
                self._calls[start:stop],
                worker,
                [] if upcoming is None else [self._calls[upcoming].arguments],
            )
            for start, stop, worker, upcoming in assignments
        ]
        futures = self._pool.submit(orders) if orders else []
        for assignment, order, future in zip(assignments, orders, futures, strict=True):
            bundle = Bundle(assignment, order.calls, future)
            self._waiting[assignment.start] = self._running[future] = bundle

    def wait(self) -> int:
        """Wait for bundles to end, or for more threads, and say how many more calls are done."""
        done = 0
        for bundle in map(self._running.pop, self._pool.ended()):
            # A failure is dealt with at once, since others are likely to meet its cause.
            if not _has_failed(bundle.future) or self._result(bundle):
                heapq.heappush(self._finished, bundle.assignment.start)
                self._dispatcher.ended(bundle.assignment)
                done += len(bundle.calls)
        return done

    def gather(self, pace: Pace) -> bool:
        """Fetch the results that the client has room for, while other bundles are still running.

        Returns False if there were none to fetch.
        """
        bundles = self._within_room(pace)
        for bundle, gathered in zip(bundles, self._together(bundles), strict=True):
            bundle.result = gathered or self._result(bundle)
            if bundle.result is None:
                self._dispatcher.resumed(bundle.assignment)
            else:
                self._gathered_bytes += bundle.result.size
                pace.record(len(bundle.calls), bundle.result)
        return bool(bundles)

    def take(self) -> Iterator[Returned]:
        """The gathered results that come next in the order of the calls."""
        while (bundle := self._waiting.get(self._taken)) and bundle.result:
            del self._waiting[self._taken]
            self._taken = bundle.assignment.stop
            self._gathered_bytes -= bundle.result.size
            yield bundle.result

    def _within_room(self, pace: Pace) -> list[Bundle]:
        """The earliest finished bundles. There is always room for the one whose turn it is."""
        call_bytes = pace.returned / pace.calls if pace.calls else UNMEASURED_CALL_BYTES
        bundles, room = list[Bundle](), float(GATHERED_BYTES - self._gathered_bytes)
        while self._finished:
            room -= call_bytes * len(self._waiting[self._finished[0]].calls)
            if room < 0 and self._finished[0] != self._taken:
                break
            bundles.append(self._waiting[heapq.heappop(self._finished)])
        return bundles

    def _together(self, bundles: Sequence[Bundle]) -> Sequence[Returned | None]:
        """Their results in one request, or None for each if they must be asked for one by one."""
        if len(bundles) > 1:
            try:
                return self._pool.results([bundle.future for bundle in bundles])
            except Exception:
                # Even a finished task fails if its worker goes.
                if not any(bundle.future.status in ("error", "cancelled") for bundle in bundles):
                    raise
        return [None] * len(bundles)

    def _result(self, bundle: Bundle) -> Returned | None:
        """The bundle's result, or None if it has been submitted again for a cause now mended."""
        try:
            return self._pool.results([bundle.future])[0]
        except Exception as error:
            self._recover(error, bundle.losses)
        # Dask counts the workers that a task kills only if it has placed that task itself.
        (bundle.future,) = self._pool.submit([Order(bundle.calls, ANYWHERE)])
        self._running[bundle.future] = bundle
        return None


def _has_failed(future: Any) -> bool:
    return future.status != "finished" if hasattr(future, "status") else bool(future.exception())
