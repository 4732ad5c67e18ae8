"""The bundles of one pass on their way: out to the workers, and back in the order of the calls."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from xdineof.execution.bundles import Call, Pace, Returned
from xdineof.execution.dispatch import ANYWHERE, Assignment, Dispatcher
from xdineof.execution.pools import Order, Pool

GATHERED_BYTES = 32_000_000
"""About how much the client fetches from the workers at a time."""
UNMEASURED_CALL_BYTES = 1_000_000
"""What a call is taken to return until one has."""


@dataclass(eq=False)
class Bundle:
    assignment: Assignment
    calls: Sequence[Call]
    future: Any
    losses: Counter[str] = field(default_factory=Counter)
    done: bool = False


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
                bundle.done = True
                self._dispatcher.ended(bundle.assignment)
                done += len(bundle.calls)
        return done

    def ready(self, pace: Pace) -> list[Bundle]:
        """The finished bundles that come next in order, as many as are worth fetching at once."""
        call_bytes = pace.returned / pace.calls if pace.calls else UNMEASURED_CALL_BYTES
        bundles, start = list[Bundle](), self._taken
        while start in self._waiting and self._waiting[start].done:
            if bundles and (start - self._taken) * call_bytes > GATHERED_BYTES:
                break
            bundles.append(self._waiting[start])
            start = bundles[-1].assignment.stop
        return bundles

    def take(self, bundles: Sequence[Bundle]) -> Iterator[tuple[int, Returned]]:
        """For each of the `ready` bundles, how many calls it has and their result."""
        results: Sequence[Returned | None] = [None] * len(bundles)
        if len(bundles) > 1:
            try:
                results = self._pool.results([bundle.future for bundle in bundles])
            except Exception:
                # Even a finished task fails if its worker goes. Which one it was shows below.
                if not any(bundle.future.status in ("error", "cancelled") for bundle in bundles):
                    raise
        for bundle, gathered in zip(bundles, results, strict=True):
            if (result := gathered or self._result(bundle)) is None:
                self._dispatcher.resumed(bundle.assignment)
                return
            del self._waiting[self._taken]
            self._taken = bundle.assignment.stop
            yield len(bundle.calls), result

    def _result(self, bundle: Bundle) -> Returned | None:
        """The bundle's result, or None if it has been submitted again for a cause now mended."""
        try:
            return self._pool.results([bundle.future])[0]
        except Exception as error:
            self._recover(error, bundle.losses)
        # Dask counts the workers that a task kills only if it has placed that task itself.
        (bundle.future,) = self._pool.submit([Order(bundle.calls, ANYWHERE)])
        bundle.done, self._running[bundle.future] = False, bundle
        return None


def _has_failed(future: Any) -> bool:
    return future.status != "finished" if hasattr(future, "status") else bool(future.exception())
