"""Optimal analysis of two processes from the analysis of each (Beckers et al. 2014)."""

from collections.abc import Callable
from typing import Any, Protocol, Self, TypeVar


class Additive(Protocol):
    def __add__(self, other: Any, /) -> Self: ...
    def __sub__(self, other: Any, /) -> Self: ...


V = TypeVar("V", bound=Additive)


def combine(
    first: Callable[[V], V], second: Callable[[V], V], data: V, iterations: int
) -> tuple[V, V]:
    """Algorithm 2 (P1a + P2b): the analyses of process 1 and of process 2.

    Each operator is K H: it reads a field at the observed cells and returns its analysis on the
    whole grid. `first` should be the process with the higher signal-to-noise ratio.
    """
    residual = data - first(data)
    corrected = residual
    for _ in range(iterations):
        corrected = residual + first(second(corrected))
    small = second(corrected)
    return first(data - small), small
