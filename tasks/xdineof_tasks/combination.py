"""Optimal analysis of several processes from the analysis of each (Beckers et al. 2014)."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, Self, TypeVar


class Subtractable(Protocol):
    def __sub__(self, other: Any, /) -> Self: ...


V = TypeVar("V", bound=Subtractable)


def in_turn(operators: Sequence[Callable[[V], V]], data: V, parts: Sequence[V]) -> list[V]:
    """Analyse each process in turn, from the data less the present `parts` of all the others.

    Each operator is K H: it reads a field at the observed cells and returns its analysis on the
    whole grid. With two, and K1 d to start from, repeating this is Algorithm 2 (P1a + P2b).

    It is a block Gauss-Seidel step. If all operators assume one R, every step lowers the cost of
    the joint OI, and steps from any start converge to eq. 2.
    """
    analyses = list(parts)
    for index, operator in enumerate(operators):
        left = data
        for other in (*analyses[:index], *analyses[index + 1 :]):
            left = left - other
        analyses[index] = operator(left)
    return analyses
