"""Beckers et al. (2014), appendix C: two processes on a line of 100 points."""

import numpy as np
import pytest

from xdineof_tasks.combination import combine

GRID = np.arange(100)
PARTLY = np.r_[0:25, 35:45, 65:80, 90:100]
CASES = {
    1: (33, 4.5, 1, 1, GRID),
    3: (33, 4.5, 1, 1, PARTLY),
    4: (33, 4.5, 20, 1, PARTLY),
    6: (33, 4.5, 20, 20, PARTLY),
}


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
def test_ranking_of_table_c3(case):
    run = Experiment(case)
    k1, k2, d = run.first, run.second, run.data
    s00, s11 = run.error(k1(d) + k2(d)), run.error(k1(d - k2(d)) + k2(d - k1(d)))
    s01, s10 = run.error(k1(d) + k2(d - k1(d))), run.error(k1(d - k2(d)) + k2(d))
    assert max(s01, s10) < min(s00, s11)
    assert s01 < 1.01 * s10
    if case == 4:
        assert s01 < s10 < s00 < s11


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
