from itertools import pairwise

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from xdineof.execution.bundles import RESULT_BYTES, Call, Pace, Sums, Work, compute


class Expression(str):
    """Shows the order in which it was added up."""

    def __add__(self, other):
        return Expression(f"({self} {other})")


def results(sizes, cuts):
    calls = [Call(i, size, (i,)) for size in sizes for i in range(size)]
    edges = sorted({0, len(calls), *(cut % len(calls) for cut in cuts)})

    def finish(total):
        return f"={total[0]}"

    sums = Sums(finish)
    return [
        whole.value
        for start, stop in pairwise(edges)
        for term in compute(Work(lambda i: (Expression(i),), finish), calls[start:stop]).terms
        for whole in sums.take(term)
    ]


def test_members_are_added_in_pairs():
    assert results([7, 1], []) == ["=(((0 1) (2 3)) ((4 5) 6))", "=0"]


@settings(max_examples=300, derandomize=True, deadline=None)
@given(st.lists(st.integers(1, 40), min_size=1, max_size=4), st.lists(st.integers(0, 160)))
def test_the_order_of_a_sum_does_not_depend_on_the_bundles(sizes, cuts):
    assert results(sizes, cuts) == results(sizes, [])
    assert len(results(sizes, cuts)) == len(sizes)


def sizes_of_bundles(count, seconds, threads, value=None):
    pace, calls, sizes = Pace(0.3, 10), [Call(0, 1, ())] * count, []
    while sum(sizes) < count:
        sizes.append(pace.cut(calls, sum(sizes), count - sum(sizes), threads) - sum(sizes))
        returned = compute(Work(lambda: value), calls[: sizes[-1]])
        pace.record(sizes[-1], returned._replace(seconds=seconds * sizes[-1]))
    return sizes


def test_quick_calls_make_long_tasks_that_shrink_towards_the_end():
    sizes = sizes_of_bundles(5000, 0.05, threads=2)
    assert 5000 * 0.05 / len(sizes) > 3
    assert max(sizes) * 0.05 <= 10
    assert sizes[-1] * 0.05 <= 0.3


def test_slow_calls_and_large_results_go_alone():
    assert set(sizes_of_bundles(100, 20, threads=2)[1:]) == {1}
    assert set(sizes_of_bundles(100, 0.01, 2, np.empty(RESULT_BYTES, "u1"))[1:]) == {1}
