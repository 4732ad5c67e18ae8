"""Adding up what blocks return."""

from collections.abc import Callable, Sequence
from functools import reduce

Total = Callable[[Callable[..., tuple], Sequence[tuple]], tuple]
"""Calls a function on each tuple of arguments and adds up the results, element by element."""


def add(first: tuple, second: tuple) -> tuple:
    """Arrays and numbers are summed, and lists are joined."""
    return tuple(a + b for a, b in zip(first, second, strict=True))


def serial_total(function: Callable[..., tuple], arguments: Sequence[tuple]) -> tuple:
    return reduce(add, (function(*each) for each in arguments))
