"""Bundles: runs of consecutive calls that make one task, and the sums of their results.

Where a pass is cut depends on timings and workers. Its sums do not, since the members of a group
are always added in pairs, then pairs of pairs, and so on.
"""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import starmap
from typing import Any, NamedTuple

import numpy as np

from xdineof.storage import uploads
from xdineof.storage.cache import CacheLimits
from xdineof.storage.fetching import Declared, ReadAhead
from xdineof.storage.retry import retrying
from xdineof_tasks.sums import add

MOST_CALLS = 256
"""In a bundle. It bounds the harm when quick calls, as over land, are followed by slow ones."""
FIRST_CALLS = 4
"""At most, while nothing is known of their cost."""
RESULT_BYTES = 16_000_000


class Call(NamedTuple):
    member: int
    members: int
    """In its group."""
    arguments: tuple


class Work(NamedTuple):
    """What all bundles of a pass have in common."""

    function: Callable[..., Any]
    finish: Callable[[Any], Any] | None = None
    cache: CacheLimits | None = None


class Term(NamedTuple):
    """The sum over `size` members of a group from `first` on. Of all of them, it is finished."""

    first: int
    size: int
    members: int
    value: Any


class Returned(NamedTuple):
    terms: list[Term]
    seconds: float
    size: int
    """Of the terms' values, in bytes."""


@dataclass
class Sums:
    """Takes terms in their order, and gives each group's result once it is complete."""

    finish: Callable[[Any], Any] | None
    pending: list[Term] = field(default_factory=list)

    def take(self, term: Term) -> Iterator[Term]:
        if term.size == term.members:
            yield term
        else:
            yield from self.add(term)

    def add(self, term: Term) -> Iterator[Term]:
        while self.pending and self._joins(left := self.pending[-1], term):
            self.pending.pop()
            term = Term(
                left.first, left.size + term.size, term.members, add(left.value, term.value)
            )
        if term.size == term.members:
            yield term._replace(value=self.finish(term.value)) if self.finish else term
        elif term.first + term.size == term.members:
            # The rest of this group lies in earlier bundles.
            yield from [*self.pending, term]
            self.pending.clear()
        else:
            self.pending.append(term)

    @staticmethod
    def _joins(left: Term, right: Term) -> bool:
        """Whether they are the two halves of a node in the group's binary tree."""
        is_last = right.first + right.size == right.members
        fits = left.size == right.size or (is_last and right.size < left.size)
        return fits and left.first % (2 * left.size) == 0


def compute(work: Work, calls: Sequence[Call], upcoming: Sequence[tuple] = ()) -> Returned:
    """Remote data are fetched ahead and written behind, and all are stored when this returns.

    `upcoming` are the arguments of calls that this process will probably get next.
    """
    start, function, sums = time.perf_counter(), work.function, Sums(work.finish)
    reads: Iterable[Any] = ()
    if isinstance(function, Declared):
        reads = starmap(function.reads, [*(call.arguments for call in calls), *upcoming])
    terms: list[Term] = []
    with ReadAhead(reads).active() as ahead, uploads.overlapping():
        for number, (member, members, arguments) in enumerate(calls):
            ahead.begin_call(number)
            terms.extend(sums.add(Term(member, 1, members, retrying(function, *arguments))))
    terms += sums.pending
    return Returned(terms, time.perf_counter() - start, _bytes([term.value for term in terms]))


def _bytes(value: Any) -> int:
    if isinstance(value, np.ndarray):
        return value.nbytes
    if isinstance(value, list | tuple):
        return sum(map(_bytes, value))
    return sum(map(_bytes, getattr(value, "__dict__", {}).values())) + 8


@dataclass
class Pace:
    """What the calls of a pass have cost lately, and so how many go into its next bundle."""

    shortest: float
    """Seconds. A shorter task would cost more in scheduling than it gains in balance."""
    longest: float
    calls: float = 0.0
    seconds: float = 0.0
    returned: float = 0.0
    """Bytes."""

    def record(self, calls: int, result: Returned) -> None:
        self.calls = self.calls / 2 + calls
        self.seconds = self.seconds / 2 + result.seconds
        self.returned = self.returned / 2 + result.size

    def calls_in(self, seconds: float) -> float:
        return seconds * self.calls / max(self.seconds, 1e-9)

    def cut(self, calls: Sequence[Call], start: int, left: int, threads: int) -> int:
        """The end of the bundle from `start`, when so many calls are `left` to hand out.

        Bundles shrink, so that threads finish together.
        """
        if not self.calls:
            return min(start + min(len(calls) // (16 * threads), FIRST_CALLS - 1) + 1, len(calls))
        least = min(self.calls_in(self.shortest), -(-len(calls) // threads))
        most = min(self.calls_in(self.longest), 16 * self.calls, MOST_CALLS)
        if calls[start].members < most:  # Otherwise results are summed, and take no more room.
            most = min(most, RESULT_BYTES * self.calls / max(self.returned, 1))
        size = max(int(min(max(left / (2 * threads), least), most)), 1)
        if start + size >= len(calls):
            return len(calls)
        # Ending on a round member leaves few terms for the client to add.
        return start + size - calls[start + size].member % 2 ** max(size.bit_length() - 2, 0)
