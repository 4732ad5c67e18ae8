"""Reduced-space estimators against the dense formulas that they stand for."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from xdineof_tasks import normal
from xdineof_tasks.reduced import consistency, estimators, inflation
from xdineof_tasks.reduced.markov import Markov
from xdineof_tasks.reduced.regression import Regression

IMAGES, PIXELS, MODES, NOISE = 7, 30, 3, 0.3


def seeded(test):
    return settings(derandomize=True, max_examples=15, deadline=None)(
        given(st.integers(0, 999))(test)
    )


def problem(seed, modes=MODES):
    rng = np.random.default_rng(seed)
    design, values = rng.standard_normal((modes, PIXELS)), rng.standard_normal((IMAGES, PIXELS))
    seen = rng.random(values.shape) < 0.5
    seen[3] = False
    days = np.cumsum(rng.uniform(0.2, 4, IMAGES))
    return design, values, seen, days, normal.normal_equations(design, values, seen / NOISE)


def unit_prior(modes=MODES):
    return Markov(np.zeros(modes), np.ones(modes), np.ones(modes))


@seeded
def test_oi_and_its_error_map_are_eq_26_and_30(seed):
    design, values, seen, days, statistics = problem(seed)
    amplitudes, covariances = estimators.oi(*statistics, unit_prior(), days)
    variances = normal.quadratic_forms(design, covariances)
    background = design.T @ design
    for t, p in enumerate(seen):
        gain = background[:, p] @ np.linalg.inv(background[np.ix_(p, p)] + NOISE * np.eye(p.sum()))
        np.testing.assert_allclose(amplitudes[t] @ design, gain @ values[t, p], atol=1e-9)
        np.testing.assert_allclose(
            variances[t], np.diag(background - gain @ background[p]), atol=1e-9
        )


@seeded
def test_the_square_root_form_gives_oi_for_every_inflation(seed):
    design, _, _, days, (information, scores) = problem(seed)
    prior, factors = (
        Markov(np.array([0.5, 0, -1]), np.array([2, 1, 0.3]), np.ones(3)),
        np.array([1, 7.0, 300]),
    )
    guesses, spreads = inflation.try_inflations(
        normal.unpack(information[0]), scores[0], prior, design, factors
    )
    for factor, guess, spread in zip(factors, guesses, spreads, strict=True):
        amplitudes, covariances = estimators.oi(information / factor, scores / factor, prior, days)
        np.testing.assert_allclose(guess, amplitudes[0] @ design, atol=1e-9)
        np.testing.assert_allclose(
            spread, normal.quadratic_forms(design, covariances)[0], atol=1e-9
        )


def test_both_calibrations_find_a_planted_inflation():
    ratio = inflation.CANDIDATES[:, None] / 64
    assert inflation.matching_errors(np.ones(5), ratio * np.ones(5)) == pytest.approx(64)
    assert inflation.best_analysis(np.log(ratio) * np.ones(5)) == pytest.approx(64)


@seeded
def test_projection_is_least_squares(seed):
    design, values, seen, days, statistics = problem(seed)
    amplitudes, _ = estimators.projection(*statistics, unit_prior(), days)
    for t, p in enumerate(seen):
        expected = np.linalg.lstsq(design[:, p].T, values[t, p])[0] if p.any() else 0
        np.testing.assert_allclose(amplitudes[t], expected, atol=1e-8)


def block_least_squares(design, values, seen, days, prior):
    """Kaplan et al. (1997), appendix A: observations and model steps as one system."""
    count = len(days)
    pick = np.eye(count * MODES).reshape(count, MODES, -1)
    rows, targets, variances = [pick[0]], [prior.mean], [prior.variance]
    for t in range(count):
        rows.append(design[:, seen[t]].T @ pick[t])
        targets.append(values[t, seen[t]])
        variances.append(np.full(seen[t].sum(), NOISE))
        if t:
            kept = np.exp(-(days[t] - days[t - 1]) / prior.time_scale)
            rows.append(pick[t] - kept[:, None] * pick[t - 1])
            targets.append((1 - kept) * prior.mean)
            variances.append(prior.variance * (1 - kept**2))
    h, weights = np.vstack(rows), 1 / np.concatenate(variances)
    covariance = np.linalg.inv(h.T * weights @ h)
    solution = covariance @ (h.T * weights) @ np.concatenate(targets)
    return solution.reshape(count, MODES), pick @ covariance @ pick.mT


@seeded
def test_smoother_and_filter_match_the_block_least_squares_solution(seed):
    design, values, seen, days, statistics = problem(seed)
    prior = Markov(np.array([1.0, 0, -0.5]), np.array([2, 1, 0.5]), np.array([10, 3, 0.5]))
    expected = block_least_squares(design, values, seen, days, prior)
    amplitudes, covariances = estimators.smoother(*statistics, prior, days)
    np.testing.assert_allclose(amplitudes, expected[0], atol=1e-7)
    np.testing.assert_allclose(normal.unpack(covariances), expected[1], atol=1e-7)

    so_far = block_least_squares(design, values, seen, days[:5], prior)
    amplitudes, covariances = estimators.kalman(*statistics, prior, days)
    np.testing.assert_allclose(amplitudes[4], so_far[0][4], atol=1e-7)
    np.testing.assert_allclose(normal.unpack(covariances[4]), so_far[1][4], atol=1e-7)


@seeded
def test_truncated_modes_enter_the_observation_error_as_in_eq_20(seed):
    design, values, seen, _, statistics = problem(seed, modes=7)
    variances = np.array([1, 0.5, 0.2, 0.1])
    information, scores = normal.marginalise(*statistics, variances)
    kept, rest = design[:3, seen[0]], design[3:, seen[0]]
    inverse = np.linalg.inv(NOISE * np.eye(seen[0].sum()) + rest.T * variances @ rest)
    np.testing.assert_allclose(normal.unpack(information[0]), kept @ inverse @ kept.T, atol=1e-8)
    np.testing.assert_allclose(scores[0], kept @ inverse @ values[0, seen[0]], atol=1e-8)


@seeded
def test_pixel_regression_is_the_temporal_oi_of_eq_28(seed):
    design, values, seen, _, _ = problem(seed)
    cube = np.where(seen, values, np.nan).T.reshape(PIXELS, 1, IMAGES).astype("f4")
    slabs = [(part, cube[part], None) for part in (slice(0, 11), slice(11, PIXELS))]
    regression = Regression(design.T, np.full(MODES, NOISE), NOISE)
    found = regression.solve(regression.sums(slabs, None), None)[0][:, None]
    background = design.T @ design
    for pixel, p in enumerate(seen):
        weights = np.linalg.solve(
            background[np.ix_(p, p)] + NOISE * np.eye(p.sum()), values[pixel, p]
        )
        np.testing.assert_allclose(
            found[:, 0, pixel] @ design, background[:, p] @ weights, atol=1e-4
        )


def test_markov_model_is_recovered_from_uneven_steps():
    rng = np.random.default_rng(0)
    days, scales = np.cumsum(rng.choice([1, 2, 9], 4000)), np.array([20.0, 3.0])
    series = [rng.standard_normal(2)]
    for kept in np.exp(-np.diff(days)[:, None] / scales):
        series.append(kept * series[-1] + np.sqrt(1 - kept**2) * rng.standard_normal(2))
    fitted = Markov.fit(5 + 2 * np.array(series), days)
    np.testing.assert_allclose(fitted.time_scale, scales, rtol=0.2)
    np.testing.assert_allclose(fitted.mean, 5, atol=0.3)
    np.testing.assert_allclose(fitted.variance, 4, rtol=0.2)


def test_consistency_check_tells_agreement_from_disagreement():
    design, _, _, days, statistics = problem(0)
    amplitudes, covariances = estimators.oi(*statistics, unit_prior(), days)
    same, shifted = (
        consistency.check(amplitudes + d, *statistics, covariances, unit_prior(), design)
        for d in (0, 1)
    )
    assert same["consistent"] and same["share_within_error"] == 1
    assert not shifted["consistent"]
    assert shifted["rms_difference"] == pytest.approx(np.sqrt(np.mean(design.sum(axis=0) ** 2)))
    assert same["chi_square_critical"] == pytest.approx(32.67, abs=0.05)
