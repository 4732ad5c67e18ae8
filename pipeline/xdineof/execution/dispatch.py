"""Which calls of a pass go into the next bundle, and which worker gets it."""

from collections import Counter, defaultdict, deque
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from xdineof.execution.bundles import Call, Pace

RUNNING_PER_THREAD = 2
"""One bundle is computed and the next is ready, so that no thread waits for the client."""
WAITING_PER_THREAD = 8
"""Results are taken in order. This many may wait, where they were made, behind a slow bundle."""
THREADS_TO_COME = 8
"""A cluster that may grow gets a backlog for at least so many threads, or it would see no need."""
CLIENT_SECONDS = 0.008
"""What client and scheduler spend on a bundle."""
ANYWHERE = ""
"""In the place of a worker's address, for a bundle that Dask is to place."""


class Assignment(NamedTuple):
    start: int
    stop: int
    worker: str
    upcoming: int | None = None
    """The call that the worker will probably get next."""


def homes_of(
    calls: Sequence[Call], position: Callable[..., float], threads_of: Mapping[str, int]
) -> list[str]:
    """The worker that each call belongs to. Each has a stretch of positions, and so of the record.

    It has the same stretch in every pass, and finds in its cache what it read or wrote there.
    """
    slots = [worker for worker in sorted(threads_of) for _ in range(threads_of[worker])]
    return [slots[int(position(*call.arguments) * len(slots)) % len(slots)] for call in calls]


class Dispatcher:
    """Hands out each call of a pass once, in runs of consecutive calls."""

    def __init__(
        self, calls: Sequence[Call], pace: Pace, homes: Sequence[str] = (), may_grow: bool = False
    ) -> None:
        """With `homes`, a worker takes its own calls first, and those of others when it is idle."""
        self._calls, self._pace, self._homes, self._may_grow = calls, pace, homes, may_grow
        self._is_taken = [False] * len(calls)
        self._left, self._earliest, self._furthest = len(calls), 0, 0
        self._by_home: dict[str, deque[int]] = defaultdict(deque)
        for number, home in enumerate(homes):
            self._by_home[home].append(number)
        self._running: Counter[str] = Counter()

    def next(self, threads_of: Mapping[str, int], waiting: int) -> Assignment | None:
        """None while the workers have enough. `waiting` bundles are out, finished or not."""
        threads = sum(threads_of.values())
        # The first bundles are small, and only show what the calls cost.
        depth = RUNNING_PER_THREAD if self._pace.calls else 1
        shows_backlog = self._may_grow and bool(self._pace.calls)
        planned = max(threads, THREADS_TO_COME) if self._may_grow else threads
        most_running = WAITING_PER_THREAD * planned if shows_backlog else depth * threads
        is_full = waiting >= WAITING_PER_THREAD * planned
        if not self._left or self._running.total() >= most_running:
            return None
        while self._is_taken[self._earliest]:
            self._earliest += 1
        if is_full and self._earliest >= self._furthest:
            return None
        by_load = sorted(threads_of, key=lambda each: (self._running[each] + 1) / threads_of[each])
        for worker in by_load:
            has_room = self._running[worker] < depth * threads_of[worker]
            start = None if is_full else self._first_at_home(worker)
            if start is not None and (has_room or shows_backlog):
                return self._take(start, worker, planned)
            if has_room and self._may_take_any(worker, threads_of[worker]):
                return self._take(self._earliest, worker, planned)
        if shows_backlog and not self._homes:
            return self._take(self._earliest, ANYWHERE, planned)
        return None

    def ended(self, assignment: Assignment) -> None:
        self._running[assignment.worker] -= 1

    def resumed(self, assignment: Assignment) -> None:
        """A bundle that had ended is computed again."""
        self._running[assignment.worker] += 1

    def _may_take_any(self, worker: str, threads: int) -> bool:
        if self._homes:  # It would have to fetch what another worker has.
            return self._running[worker] < threads
        # Bundles that wait at the scheduler must not be overtaken for ever.
        return worker == ANYWHERE or not self._running[ANYWHERE]

    def _first_at_home(self, worker: str) -> int | None:
        queue = self._by_home[worker]
        while queue and self._is_taken[queue[0]]:
            queue.popleft()
        return queue[0] if queue else None

    def _take(self, start: int, worker: str, threads: int) -> Assignment:
        end = self._pace.cut(self._calls, start, self._left, threads)
        # With shorter bundles than this, the client could not keep all threads busy.
        fewest = self._pace.calls_in(CLIENT_SECONDS * threads)
        stop = start + 1
        while stop < end and not self._is_taken[stop]:
            if self._homes and self._homes[stop] != self._homes[start] and stop - start >= fewest:
                break
            stop += 1
        self._is_taken[start:stop] = [True] * (stop - start)
        self._left -= stop - start
        self._furthest = max(self._furthest, stop)
        self._running[worker] += 1
        return Assignment(start, stop, worker, self._first_at_home(worker))
