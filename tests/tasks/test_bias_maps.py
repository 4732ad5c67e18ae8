"""Biases from the differences between sources."""

import numpy as np

from xdineof_tasks.merging import bias_maps
from xdineof_tasks.merging.bias_maps import Differences
from xdineof_tasks.merging.overlaps import Boxes

BOXES = Boxes((48, 64), periodic=False)


def test_a_dense_source_is_mapped_through_a_third_and_tied_to_a_sparse_reference():
    rng, signs = np.random.default_rng(0), bias_maps.signs_of_pairs(3)
    pattern = np.linalg.cholesky(BOXES.correlations(3) + 1e-6 * np.eye(48)) @ rng.normal(size=48)
    truth = np.array([np.zeros(48), np.full(48, -0.2), 0.5 + 0.3 * pattern])
    errors = np.array([0.1, 0.2, 0.01])[:, None] * np.ones(48)
    means = signs @ truth + errors * rng.normal(size=errors.shape)
    (biases,), (variances,) = bias_maps.fit([Differences(means, errors**-2)], 3, [1, 2], BOXES)
    assert not biases[0].any() and np.ptp(biases[1]) < 0.02
    assert np.abs(biases - truth).max() < 0.05
    assert np.mean((biases - truth)[1:] ** 2 / variances[1:]) < 4


def test_a_single_box_gives_the_weighted_least_squares_solution():
    signs, means = bias_maps.signs_of_pairs(3), np.array([[3.0], [-2.0], [-5.3]])
    weights = np.array([[400.0], [100.0], [900.0]])
    maps = bias_maps.fit([Differences(means, weights)], 3, [1, 2], Boxes((4, 4), False))
    dense = np.linalg.lstsq(signs[:, 1:] * weights**0.5, means * weights**0.5)[0]
    np.testing.assert_allclose(maps.biases[0, 1:], dense, atol=0.005)
