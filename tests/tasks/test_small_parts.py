import numpy as np
import pytest

from xdineof_tasks import blend, census, draws, gains, maps
from xdineof_tasks.clouds import borrow_clouds
from xdineof_tasks.errors import calibration


def test_draws_depend_on_seed_and_position_alone():
    images, pixels = np.arange(200), np.arange(500)
    whole = draws.pick_cells(3, images, pixels, 0.1)
    np.testing.assert_array_equal(
        draws.pick_cells(3, images[50:70], pixels[7:99], 0.1), whole[50:70, 7:99]
    )
    assert whole.mean() == pytest.approx(0.1, abs=0.005)
    assert (whole & draws.pick_cells(4, images, pixels, 0.1)).mean() == pytest.approx(
        0.01, abs=0.002
    )


def test_borrowed_clouds_hide_the_wanted_share_and_come_from_other_images():
    coverage = np.random.default_rng(0).uniform(0, 1, 400)
    coverage[::7] = 0
    (donors,) = borrow_clouds(coverage, 0.1, 0)
    targets = np.flatnonzero(donors >= 0)
    assert coverage[targets] @ (1 - coverage[donors[targets]]) / coverage.sum() == pytest.approx(
        0.1, abs=0.015
    )
    assert (donors[targets] != targets)[coverage[targets] > 0].all()
    assert 0 < np.mean(coverage[donors[targets]] == 0) < 0.4


def test_blend_weighs_independent_errors_by_precision_and_drops_useless_parts(monkeypatch):
    misses = np.random.default_rng(0).standard_normal((3, 20000)) * np.array([[1], [2], [30]])
    mean_products = blend.products(misses).mean(axis=1)
    monkeypatch.setattr(blend, "RIDGE", 0.0)
    np.testing.assert_allclose(
        blend.weights(mean_products, np.array([0.7, 0.15, 0.15])), [0.8, 0.2, 0], atol=0.02
    )


def test_a_useless_candidate_does_not_draw_the_others_to_their_prior():
    misses = np.random.default_rng(0).standard_normal((3, 20000)) * np.array([[3], [1], [30]])
    prior = np.array([0.7, 0.15, 0.15])
    first, second, useless = blend.weights(blend.products(misses).mean(axis=1), prior)
    assert useless < 0.01 and 0.1 < first < 0.35 < second


def test_one_wild_group_of_misses_does_not_decide_the_blend():
    misses = np.random.default_rng(0).standard_normal((2, 5000)) * np.array([[2], [1]])
    misses[1, :500] *= 20
    even, prior = gains.standardised(misses, np.arange(5000) // 500), np.array([0.7, 0.3])
    assert blend.weights(blend.products(misses).sum(axis=1), prior)[1] < 0.25
    assert blend.weights(blend.products(even).sum(axis=1), prior)[1] > 0.45


def test_variance_weights_are_recovered():
    rng = np.random.default_rng(0)
    terms = rng.random((3, 50000)) ** 3
    misses = rng.standard_normal(50000) * np.sqrt(0.1 + np.array([2, 0, 0.5]) @ terms)
    np.testing.assert_allclose(
        calibration.variance_weights(terms, misses, 0.1), [2, 0, 0.5], atol=0.08
    )


def test_roughness_measures_noise_beneath_a_smooth_signal():
    cube = 5 * np.sin(np.indices((20, 30, 30)).sum(axis=0) / 9) + 0.2 * np.random.default_rng(
        0
    ).standard_normal((20, 30, 30))
    sums = census.roughness(cube)
    np.testing.assert_allclose(sums[:, 0] / sums[:, 1], 0.04, rtol=0.06)


@pytest.mark.parametrize("length", [1.0, 16.0])
def test_smoothing_fills_holes_of_any_size_within_the_range_of_the_data(length):
    counts = np.zeros((37, 90))
    counts[:5, :5] = counts[-5:, -5:] = 20
    smooth = maps.smooth(
        np.stack([counts * np.where(np.arange(90) < 45, 1, 3), counts]), length, periodic=False
    )
    assert 0.999 <= smooth.min() < 1.1 and 2.9 < smooth.max() <= 3.001
