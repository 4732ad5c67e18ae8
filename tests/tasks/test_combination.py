"""Beckers et al. (2014), appendix C: two processes on a line of 100 points."""

import numpy as np
import pytest

from xdineof_tasks.combination import in_turn

GRID = np.arange(100)
PARTLY = np.r_[0:25, 35:45, 65:80, 90:100]
CASES = {
    1: (33, 4.5, 1, 1, GRID),
    3: (33, 4.5, 1, 1, PARTLY),
    4: (33, 4.5, 20, 1, PARTLY),
    6: (33, 4.5, 20, 20, PARTLY),
}


def combine(first, second, data, iterations):
    parts = [0 * data, first(data)]
    for _ in range(iterations + 1):
        parts = in_turn([second, first], data, parts)
    return parts[::-1]


class Experiment:
    def __init__(self, case, runs=2000):
        *lengths, strong, weak, self.seen = CASES[case]
        self.covariances = [
            snr * np.exp(-((np.subtract.outer(GRID, GRID) / length) ** 2))
            for length, snr in zip(lengths, (strong, weak), strict=True)
        ]
        rng = np.random.default_rng(case)
        self.truth = sum(
            rng.multivariate_normal(0 * GRID, b, runs, method="eigh").T for b in self.covariances
        )
        self.data = self.truth + rng.standard_normal(self.truth.shape)
        self.first, self.second = (self.operator(b, b) for b in self.covariances)
        self.optimal = [
            self.operator(b, sum(self.covariances))(self.data) for b in self.covariances
        ]

    def operator(self, own, total):
        p = self.seen
        gain = own[:, p] @ np.linalg.inv(total[np.ix_(p, p)] + np.eye(len(p)))
        return lambda field: gain @ field[p]

    def error(self, analysis):
        return np.mean((analysis - self.truth) ** 2) / np.mean(
            (sum(self.optimal) - self.truth) ** 2
        )


@pytest.mark.parametrize("case", CASES)
def test_each_scale_converges_to_the_dense_optimal_solution(case):
    run = Experiment(case, runs=5)
    np.testing.assert_allclose(
        combine(run.first, run.second, run.data, 3000), run.optimal, atol=1e-6
    )


@pytest.mark.parametrize("case", CASES)
def test_without_iterating_it_is_near_optimal_where_the_sums_of_table_c3_are_not(case):
    run = Experiment(case)
    k1, k2, d = run.first, run.second, run.data
    large, small = combine(k1, k2, d, 0)
    combined = run.error(large + small)
    s00, s11 = run.error(k1(d) + k2(d)), run.error(k1(d - k2(d)) + k2(d - k1(d)))
    assert 1 < combined < min(1.25, s00 / 2, s11 / 2)
    if case != 1:  # With gaps, correcting the large scales for the small ones pays as well.
        assert combined < run.error(k1(d) + k2(d - k1(d)))


@pytest.mark.parametrize("case", CASES)
def test_ranking_of_table_c4(case):
    run = Experiment(case)
    history = []
    for iterations in (0, 2, 20):
        p1a, p2b = combine(run.first, run.second, run.data, iterations)
        p2a, p1b = combine(run.second, run.first, run.data, iterations)
        history.append(run.error(p1a + p2b))
        assert history[-1] < 1.002 * min(run.error(p1a + p2a), run.error(p1b + p2b))
        if case != 1:
            assert history[-1] < 1.002 * run.error(p1b + p2a)
    assert history[0] > history[1] > history[2] - 1e-3
    assert history[2] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("case", CASES)
def test_analyses_in_turn_are_algorithm_2_and_converge_from_any_start(case):
    run = Experiment(case, runs=5)
    operators, data = [run.second, run.first], run.data
    residual = data - run.first(data)
    small = run.second(residual + run.first(run.second(residual)))
    printed = run.first(data) - run.first(small), small
    np.testing.assert_allclose(combine(run.first, run.second, data, 1), printed, atol=1e-9)
    parts = [data, -3 * data]
    for _ in range(3000):
        parts = in_turn(operators, data, parts)
    np.testing.assert_allclose(parts[::-1], run.optimal, atol=1e-5)
