import numpy as np
import pytest

from xdineof_tasks import gains, outliers
from xdineof_tasks import image_combination as patterns


def without_mean(images, length):
    places = np.indices(images.shape[1:]).reshape(2, -1).T
    near = np.exp(-(((places[:, None] - places) / length) ** 2).sum(axis=2))
    flat = images.reshape(len(images), -1)
    return flat - flat @ near / near.sum(axis=0)


@pytest.mark.parametrize("seed", range(3))
def test_one_block_gives_the_oi_with_the_sample_covariance(seed):
    rng = np.random.default_rng(seed)
    others, image = (rng.standard_normal((n, 9, 11)).astype("f4") for n in (7, 1))
    seen, priors = rng.random(image.shape) < 0.6, rng.random((1, 7)).astype("f4")
    priors[0, 2] = 0
    found = patterns.combine(image, seen, others, priors, np.ones_like(seen), 1.5)

    detail, (target,) = (without_mean(own, patterns.DETAIL) for own in (others, image))
    at, covariance = seen.ravel(), detail.T * priors @ detail
    noise = 1.5 * covariance.diagonal().mean() * np.eye(at.sum())
    weights = priors * (detail[:, at] @ np.linalg.solve(covariance[at][:, at] + noise, target[at]))
    expected = without_mean(np.tensordot(weights, others, 1), patterns.WIDE)
    np.testing.assert_allclose(found.ravel(), expected[0], atol=1e-4)


def test_only_a_lone_spike_is_wild():
    values = np.random.default_rng(0).standard_normal((20, 24, 24)).astype("f4")
    values[:, 5, 5] += 30
    values[9:, 18, 18] -= 30
    values[:, :, 12:] += 30
    values[4, 17, 4] += 30
    evidence = outliers.evidence(values, None, np.ones((24, 24), bool))
    assert np.argwhere(outliers.find(evidence, np.ones(2), outliers.WILD)).tolist() == [[4, 17, 4]]


def test_a_step_is_taken_as_far_as_the_groups_of_points_agree():
    rng = np.random.default_rng(0)
    change, noise = rng.standard_normal((2, 1600))
    (steady,) = gains.steps(0.1 * noise - 0.5 * change, change[None], 0.2)
    (lucky,) = gains.steps(0.1 * noise - 8 * change * (np.arange(1600) < 100), change[None], 0.2)
    assert steady == pytest.approx(0.5, abs=0.01) and 0 < lucky < 0.15
