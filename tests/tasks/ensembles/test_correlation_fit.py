"""The fitted correlations give sums and differences of errors their true spread."""

import numpy as np
import pytest

from dense import window_of
from simulated import smooth
from xdineof_tasks.ensembles import correlation_fit
from xdineof_tasks.ensembles.correlation_fit import CalibratedMisses
from xdineof_tasks.ensembles.mixture import Correlations
from xdineof_tasks.ensembles.random_fields import RandomField

SHAPE, UNMEASURED = (64, 64, 64), Correlations.assumed()


def fitted(errors, simulated, noise=0.3):
    at = smooth(SHAPE, (1, 5, 5), 9) > 0.8
    images, rows, columns = np.nonzero(at)
    ones = np.ones(len(images))
    misses = errors[at] + noise * np.random.default_rng(3).standard_normal(len(images))
    points = CalibratedMisses(images, images * 1.0, rows, columns, misses, ones, noise**2 * ones)
    return correlation_fit.fit(points, simulated[at][None], ones, 1.0, UNMEASURED)


def spreads(cube):
    windows = [(1, 1), (1, 8), (8, 1), (8, 8), (2, 16)]
    sums = [cube.reshape(-1, t, 64 // p, p, 64 // p, p).sum((1, 3, 5)).std() for t, p in windows]
    return np.array([*sums, np.diff(cube).std()])


def test_misses_like_the_simulated_errors_need_nothing_further():
    correlations = fitted(*(smooth(SHAPE, (1, 2, 2), seed) for seed in (1, 2)))
    assert correlations.simulated == pytest.approx(1, abs=0.25) and correlations.shares.sum() < 0.3


def test_wider_and_longer_misses_are_given_further_parts():
    simulated = smooth(SHAPE, (0, 0.7, 0.7), 1)
    errors = 0.6 * smooth(SHAPE, (0, 0.7, 0.7), 2) + 0.6 * smooth(SHAPE, (3, 1.5, 1.5), 3)
    errors += 0.5 * smooth(SHAPE, (0.7, 6, 6), 4)
    correlations = fitted(errors, simulated)
    further = RandomField(correlations.covariance(), window_of(*map(range, SHAPE))).draw((1,))
    drawn = correlations.simulated**0.5 * simulated + further
    np.testing.assert_allclose(spreads(drawn) / spreads(errors), 1, atol=0.2)


def test_too_few_points_leave_the_correlations_as_assumed():
    few, ones = np.arange(20), np.ones(20)
    points = CalibratedMisses(few, few * 1.0, few, few, ones, ones, ones)
    assert correlation_fit.fit(points, ones[None], ones, 1.0, UNMEASURED) is UNMEASURED
