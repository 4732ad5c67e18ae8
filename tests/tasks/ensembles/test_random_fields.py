"""Random fields have their covariance, and any two windows of one agree."""

import numpy as np
import pytest

from dense import dense_covariance, window_of
from xdineof_tasks.ensembles.random_fields import RandomField
from xdineof_tasks.ensembles.white_noise import white_noise
from xdineof_tasks.local.covariance import Covariance

INF = np.inf
TERMS = {
    "short": ((3, 2), (2, 1, INF)),
    "wide": ((14, 25), (1.5, 2, INF)),
    "lasting": ((2, 2), (9, 2, INF)),
    "long exponential": ((4, 4), (16, 1, INF)),
    "wide and lasting": ((30, 30), (50, 1, INF)),
    "fixed pixels": ((0, 0), (INF, 1, INF)),
    "a cycle": ((3, 3), (6, 1, 4)),
}


def covariance_of(*names):
    lengths, time_terms = (np.array([TERMS[name][i] for name in names], float) for i in (0, 1))
    return Covariance(lengths, time_terms, np.eye(len(names)), 0.0)


def test_white_noise_is_standard_normal_and_uncorrelated():
    noise, other = (white_noise((seed, 1), *(np.arange(-20, 40),) * 3) for seed in (0, 1))
    assert abs(noise.mean()) < 0.01 and noise.std() == pytest.approx(1, abs=0.01)
    assert np.mean(noise**4) == pytest.approx(3, abs=0.1)
    for second in (other, *(np.roll(noise, 1, axis) for axis in range(3))):
        assert abs(np.mean(noise * second)) < 0.01
    sums = [noise.sum(axes).std() / 60 for axes in ((0, 1), (0, 2), (1, 2))]
    np.testing.assert_allclose(sums, 1, atol=0.3)


@pytest.mark.parametrize("name", TERMS)
def test_draws_have_the_covariance(name):
    window = window_of([0, 1, 2, 4, 7, 12.5], range(40, 48), range(-3, 7))
    field = RandomField(covariance := covariance_of(name), window)
    draws = np.array([field.draw((number,)).ravel() for number in range(1500)])
    expected = dense_covariance(covariance, window.axes)
    assert np.sqrt(np.mean((draws.T @ draws / len(draws) - expected) ** 2)) < 0.05


@pytest.mark.parametrize(
    "names", [*([name] for name in TERMS if name != "a cycle"), list(TERMS)[:5]]
)
def test_two_windows_agree_away_from_their_edges(names):
    first, second = (
        RandomField(
            covariance_of(*names), window_of(range(t, t + 30), range(x, x + 60), range(x, x + 60))
        ).draw((7,))
        for t, x in ((0, 0), (12, 25))
    )
    ours, theirs = first[17:25, 35:50, 35:50], second[5:13, 10:25, 10:25]
    assert np.sqrt(np.mean((ours - theirs) ** 2)) < 0.1 * len(names) ** 0.5


def test_a_field_runs_on_round_a_global_grid():
    covariance = covariance_of("short", "wide")
    west, east = (
        RandomField(covariance, window_of(range(4), range(30), range(x, x + 40), 100)).draw((1,))
        for x in (-20, 80)
    )
    np.testing.assert_allclose(west, east, atol=1e-4)
