"""Cycles, kriging in time, and steps."""

import numpy as np
import pytest

from simulated import smooth
from xdineof_tasks.temporal import cycles, kriging, steps
from xdineof_tasks.temporal.cycles import M2, WAVES, YEAR, Clock


def found_in(values, days):
    shown, _ = cycles.find(values.astype("f4"), Clock(days, days / YEAR % 1))
    return set(map(tuple, WAVES[shown].tolist()))


@pytest.mark.parametrize(
    ("step", "period"), [(1 / 24, 1.0), (0.5, 1.0), (1 / 24, M2), (1.0, M2), (8.0, YEAR)]
)
def test_a_cycle_is_found_among_slower_changes(step, period):
    rng, days = np.random.default_rng(0), 18000 + step * np.arange(300)
    values = smooth((300, 40), (4, 3), 0) + np.cos(2 * np.pi * days / period)[:, None]
    values[rng.random(values.shape) < 0.4] = np.nan
    assert {wave[0] for wave in found_in(values, days)} == {period}


@pytest.mark.parametrize("step", [1 / 24, 1.0, 8.0])
def test_random_walks_have_no_cycle(step):
    walks = np.random.default_rng(1).standard_normal((20, 300, 10)).cumsum(axis=1)
    assert not any(found_in(own, 18000 + step * np.arange(300)) for own in walks)


def test_harmonics_cross_unseen_hours_in_a_straight_line():
    days = np.arange(48) / 24
    clock, waves = Clock(days, days / YEAR), np.array([[1.0, 1], [1.0, 2]])
    gaps = cycles.unseen(waves, clock.at(abs(days % 1 - 0.5) <= 0.25))
    found, doubt = cycles.harmonics(waves, clock, gaps), cycles.doubt(clock, gaps)
    np.testing.assert_allclose(np.diff(found[18:31], 2, axis=0), 0, atol=1e-9)
    np.testing.assert_allclose(found[6:19, 0], np.cos(2 * np.pi * days[6:19]), atol=1e-9)
    assert doubt[6:19].max() < 1e-9 and doubt[12:36].argmax() == 12


@pytest.mark.parametrize("seed", range(5))
def test_kriging_agrees_with_a_dense_solution(seed):
    rng = np.random.default_rng(seed)
    days, seen = np.cumsum(rng.uniform(0.5, 1.5, 14)), abs(np.arange(14) - 6.5) > 2
    scales = kriging.time_scales(1.0, 14.0)
    variances = rng.random((2, 2 * len(scales)))
    found = kriging.weights(days, seen, scales, variances, later=True)
    ratios = abs(days[:, None] - days)[..., None] / scales
    terms = np.exp(-np.concatenate([ratios, ratios**2], axis=-1))
    for part, weights in enumerate((found.mean, found.detail)):
        covariance = terms @ variances[part] + 1e6  # The mean is unknown.
        gain = np.linalg.solve(covariance[seen][:, seen], covariance[seen][:, ~seen]).T
        left = covariance[~seen][:, ~seen] - gain @ covariance[seen][:, ~seen]
        np.testing.assert_allclose(weights.toarray()[:, seen], gain, atol=1e-4)
        np.testing.assert_allclose(found.errors[:, part] @ variances[part], left.diagonal(), 1e-4)


def test_a_filter_takes_no_later_image():
    days, scales = np.arange(20.0), kriging.time_scales(1.0, 20.0)
    found = kriging.weights(days, days != 9, scales, np.ones((2, 2 * len(scales))), later=False)
    assert found.mean.indices.max() == found.nearest.indices.max() == 8


def test_variograms_tell_the_shared_change_from_the_detail_and_the_noise():
    rng, days = np.random.default_rng(0), np.arange(3000.0)
    shared, detail = smooth((3000, 1), (5, 0), 1), 0.5 * smooth((3000, 60), (1, 0), 2)
    values = shared + detail + 0.2 * rng.standard_normal(detail.shape)
    values[rng.random(values.shape) < 0.3] = np.nan
    scales = kriging.time_scales(1.0, 3000.0)
    variances = kriging.fit(*kriging.measure(values, days), scales, 0.04)
    for lag in (2, 8, 30):
        fitted = variances @ (1 - np.exp(-np.append(lag / scales, (lag / scales) ** 2)))
        exact = [1 - np.exp(-((lag / 10) ** 2)), 0.25 * (1 - np.exp(-((lag / 2) ** 2)))]
        np.testing.assert_allclose(fitted, exact, rtol=0.2, atol=0.01)


def test_a_step_is_found_and_followed_but_no_wild_value_or_noisy_pixel():
    rng = np.random.default_rng(0)
    residuals = rng.standard_normal((60, 20, 20)).astype("f4")
    residuals[30:, 3, 4] += 10
    residuals[20, 3, 4] = residuals[20, 8, 8] = 12
    residuals[:, 12, 12] *= 8
    residuals[rng.random(60) < 0.3] = np.nan
    changed = steps.find(residuals, 1.0)
    assert np.argwhere(changed).tolist() == [[3, 4]]
    found = steps.follow(residuals[:, changed], np.arange(60.0))[:, 0]
    assert abs(found[:27]).max() < 2 and abs(found[33:] - 10).max() < 2
