"""Drawn errors have the covariance of the dense posterior."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from dense import dense_covariance, misfit, posterior, window_of
from simulated import smooth
from xdineof_tasks import normal
from xdineof_tasks.ensembles.amplitude_errors import AmplitudeSimulation
from xdineof_tasks.ensembles.local_errors import LocalErrors
from xdineof_tasks.local.covariance import Covariance
from xdineof_tasks.reduced import estimators
from xdineof_tasks.reduced.markov import Markov

SEVERAL = Covariance(
    np.array([[2.0, 3.0], [15.0, 15.0]]),
    np.array([[1.5, 2.0, np.inf], [16.0, 1.0, np.inf]]),
    np.array([[0.6, 0.2], [0.1, 0.5]]),
    noise=0.05,
)


@pytest.mark.slow
def test_the_errors_of_a_local_oi_have_the_dense_posterior_covariance_and_variance():
    shape, window = (6, 12, 14), window_of([0, 1, 2, 3, 5, 6], range(12), range(14))
    precision = np.random.default_rng(0).uniform(0.5, 2, shape).astype("f4")
    observed = smooth(shape, (0.5, 2, 2), 1) > 0.2
    errors = LocalErrors(SEVERAL, window, observed * precision, np.ones(shape[1:], bool))
    prior = dense_covariance(SEVERAL, window.axes)
    expected = posterior(prior, observed.ravel(), SEVERAL.noise / precision.ravel())
    draws = np.array([errors.draw((number,)).ravel() for number in range(600)])
    assert misfit(draws, expected) < 1.25 / np.sqrt(len(draws))
    assert np.var(draws.sum(axis=1)) == pytest.approx(expected.sum(), rel=0.2)
    ratios = np.sqrt(
        errors.variance(errors.fit_variance(errors.trials((0,)))).ravel() / np.diag(expected)
    )
    assert np.mean((ratios > 0.75) & (ratios < 1.33)) > 0.9


@pytest.mark.parametrize("estimator", [estimators.OI, estimators.SMOOTHER], ids=["oi", "smoother"])
def test_the_errors_of_amplitudes_have_the_dense_covariance_across_images(estimator):
    rng, days = np.random.default_rng(0), np.array([0, 1, 2, 4, 5, 6, 9.0])
    prior = Markov(np.array([1.0, 0.0]), np.array([2.0, 0.5]), np.array([8.0, 2.0]))
    patterns = (
        rng.standard_normal((len(days), 2, 3)) * np.array([1, 1, 0, 0, 0.3, 1, 0])[:, None, None]
    )
    information = patterns @ patterns.transpose(0, 2, 1)
    in_time = prior.variance * prior.persistence(abs(np.subtract.outer(days, days))[..., None])
    truth = np.einsum("stk,kl->sktl", in_time, np.eye(2)).reshape(2 * len(days), -1)
    assumed = truth if estimator.uses_later_images else np.diag(np.diag(truth))
    seen = block_diag(*information)
    gain = np.linalg.inv(np.linalg.inv(assumed) + seen)
    left = np.eye(len(truth)) - gain @ seen
    expected = left @ truth @ left.T + gain @ seen @ gain
    packed = normal.pack(information)
    covariances = estimator.solve(packed, np.zeros((len(days), 2)), prior, days).covariances
    simulation = AmplitudeSimulation(estimator, prior, days, packed, 4 * covariances)
    draws = np.array([simulation.draw((number,)).ravel() for number in range(1000)])
    assert misfit(draws, 4 * expected) < 1.4 / np.sqrt(len(draws))
