"""Bundles: runs of consecutive calls that make one task, and the sums of their results.

Where a pass is cut depends on timings and workers. Its sums do not, since the members of a group
are always added in pairs, then pairs of pairs, and so on.
"""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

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


def compute(
    function: Callable[..., Any], finish: Callable[[Any], Any] | None, calls: Iterable[Call]
) -> Returned:
    start, sums = time.perf_counter(), Sums(finish)
    terms: list[Term] = []
    for member, members, arguments in calls:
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

    def cut(self, calls: Sequence[Call], start: int, threads: int) -> int:
        """The end of the bundle from `start`. Bundles shrink, so that threads finish together."""
        if not self.calls:
            return min(start + min(len(calls) // (16 * threads), FIRST_CALLS - 1) + 1, len(calls))
        per_second = self.calls / max(self.seconds, 1e-9)
        least = min(self.shortest * per_second, -(-len(calls) // threads))
        most = min(self.longest * per_second, 16 * self.calls, MOST_CALLS)
        if calls[start].members < most:  # Otherwise results are summed, and take no more room.
            most = min(most, RESULT_BYTES * self.calls / max(self.returned, 1))
        size = max(int(min(max((len(calls) - start) / (2 * threads), least), most)), 1)
        if start + size >= len(calls):
            return len(calls)
        # Ending on a round member leaves few terms for the client to add.
        return start + size - calls[start + size].member % 2 ** max(size.bit_length() - 2, 0)
