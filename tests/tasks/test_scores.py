import numpy as np
import pytest
from scipy import stats

from xdineof_tasks.scores import Contest, Misfit, base_error, t_test


def test_blocks_add_up_to_the_plain_statistics():
    rng = np.random.default_rng(0)
    reference = 1e6 + rng.normal(size=1000)
    analysis = reference + rng.normal(0.2, 0.5, 1000)
    expected = rng.uniform(0.3, 0.7, 1000)
    misfit = Misfit()
    for part in np.split(np.arange(1000), [0, 1, 400]):
        misfit.add(analysis[part], reference[part], expected[part])
    miss = analysis - reference
    assert misfit.scores() == pytest.approx(
        {
            "points": 1000,
            "rmse": np.sqrt(np.mean(miss**2)),
            "bias": miss.mean(),
            "correlation": np.corrcoef(analysis, reference)[0, 1],
            "z": np.sqrt(np.mean((miss / expected) ** 2)),
            "within_2_sd": np.mean(abs(miss) < 2 * expected),
        }
    )


def test_undefined_scores_are_nan():
    misfit = Misfit()
    assert np.isnan([v for k, v in misfit.scores().items() if k != "points"]).all()
    misfit.add(np.full(3, 0.1), np.full(3, 0.1), np.zeros(3))
    assert np.isnan(misfit.scores()["correlation"]) and misfit.scores()["z"] == 0
    assert np.isnan(t_test(np.array([1.0, 2.0]), np.ones(2))["t"])


def test_one_point_an_image_gives_the_papers_test():
    x = np.convolve(np.random.default_rng(1).normal(0.1, 1, 300), [1, 0.5], "same")
    centred = x - x.mean()
    lag = centred[1:] @ centred[:-1] / (centred @ centred)
    size = 300 * (1 - lag) / (1 + lag)
    t = x.mean() / (x.std(ddof=1) / np.sqrt(size))
    found = t_test(x, np.ones(300))
    assert (found["effective_size"], found["t"]) == pytest.approx((size, t))
    assert found["p"] == pytest.approx(2 * stats.t.sf(abs(t), size - 1))


def test_equal_runs_with_correlated_misses_seldom_differ_significantly():
    rng = np.random.default_rng(2)
    image = np.repeat(np.arange(80), rng.integers(1, 60, 80))
    alarms = 0
    for _ in range(400):
        contest = Contest(80)
        shared = (np.convolve(rng.normal(size=80), [1, 0.7], "same") for _ in range(2))
        contest.add(image, *(s[image] + 0.2 * rng.normal(size=len(image)) for s in shared))
        alarms += contest.scores()["p"] < 0.05
    assert 0.01 < alarms / 400 < 0.1


def test_halving_the_misses_has_a_skill_of_three_quarters():
    contest, miss = Contest(5), np.arange(1.0, 6)
    contest.add(np.arange(5), miss, 2 * miss)
    assert contest.scores()["skill"] == 0.75 and contest.scores()["t"] > 0


def test_base_error_is_the_clear_sky_difference_less_the_noise():
    assert base_error(np.full(10, 0.687), np.zeros(10), 0.22) == pytest.approx(0.467)
    assert base_error(np.zeros(10), np.zeros(10), 0.22) == 0
    assert np.isnan(base_error(np.ones(9), np.zeros(9), 0.22))
