from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from xdineof_tasks.eof.blocks import Block, misfit, sweep, variance_left
from xdineof_tasks.eof.iteration import Iteration, State, gram_is_cheaper
from xdineof_tasks.eof.lanczos import block_lanczos, orthonormal
from xdineof_tasks.eof.resident import Resident, Residents
from xdineof_tasks.eof.temporal_filter import TemporalFilter, stability_limit
from xdineof_tasks.sums import serial_total

quick = settings(derandomize=True, max_examples=20, deadline=None)


def matrix(rng, pixels, images, rank=4):
    signal = (
        rng.standard_normal((pixels, rank))
        * 2.0 ** -np.arange(rank)
        @ rng.standard_normal((rank, images))
    )
    return (signal + 0.02 * rng.standard_normal(signal.shape)).astype("f4")


def iteration(values, use_gram, smoothing=None, held=None, tolerance=1e-6):
    held = np.zeros(values.shape, bool) if held is None else held
    parts = zip(np.array_split(values, 3), np.array_split(held, 3), strict=True)
    blocks = [Block.pack(part, hidden, hidden) for part, hidden in parts]
    smoothing = smoothing or TemporalFilter(np.arange(values.shape[1]), 0.0, 3)
    residents = Residents([Resident(block, 0, slice(0)) for block in blocks])
    return Iteration(residents, smoothing, use_gram, tolerance, 400, 0), State.zero(values.shape[1])


def joined(function, rules, state):
    """What `function` makes of each block and its factors."""
    return rules.blocks.sum(lambda own, factors: ([function(own.block, factors)],), state.fill)[0]


def product(rules, state):
    return np.vstack(joined(lambda _, factors: factors.loadings, rules, state)) @ state.fill.modes.T


def mean(function, rules, state):
    return np.divide(*np.sum(joined(function, rules, state), axis=0))


def dense_filter(times, alpha, steps):
    edges = np.concatenate(
        [
            [1.5 * times[0] - times[1] / 2],
            (times[1:] + times[:-1]) / 2,
            [1.5 * times[-1] - times[-2] / 2],
        ]
    )
    step = np.eye(len(times))
    for i, gap in enumerate(np.diff(times)):
        for a, b in ((i, i + 1), (i + 1, i)):
            step[a, [a, b]] += np.array([-1, 1]) * alpha / gap / np.diff(edges)[a]
    return np.linalg.matrix_power(step, steps)


def dense_dineof(values, modes, smoothing):
    gaps, filled = np.isnan(values), np.nan_to_num(values).astype(float)
    for k in range(1, modes + 1):
        for _ in range(400):
            _, singular, vt = np.linalg.svd(filled @ smoothing.T, full_matrices=False)
            u = filled @ vt[:k].T
            fit = u / np.linalg.norm(u, axis=0) * singular[:k] @ vt[:k]
            filled[gaps] = fit[gaps]
    return fit


@quick
@given(st.integers(0, 99), st.sampled_from([(200, 12), (60, 60), (15, 150)]), st.booleans())
def test_both_forms_give_the_dense_svd(seed, shape, use_gram):
    values = matrix(np.random.default_rng(seed), *shape)
    rules, zero = iteration(values, use_gram)
    state = rules.decompose(zero, 3)
    u, singular, vt = np.linalg.svd(values.astype(float), full_matrices=False)
    np.testing.assert_allclose(state.singular_values, singular[:3], rtol=1e-3)
    np.testing.assert_allclose(product(rules, state), u[:, :3] * singular[:3] @ vt[:3], atol=2e-3)


@pytest.mark.parametrize("use_gram", [True, False])
@pytest.mark.parametrize("shape", [(90, 20), (24, 70)])
@pytest.mark.parametrize("strength", [0, 0.1])
def test_the_fill_is_that_of_a_dense_dineof(use_gram, shape, strength):
    rng = np.random.default_rng(1)
    values = matrix(rng, *shape)
    values[rng.random(shape) < 0.25] = np.nan
    times = np.cumsum(rng.uniform(1, 3, shape[1]))
    alpha = strength * stability_limit(times)
    rules, state = iteration(values, use_gram, TemporalFilter(times, alpha, 3))
    for modes in (1, 2):
        state = rules.converge(state, modes)
    expected = dense_dineof(values, 2, dense_filter(times, alpha, 3))
    np.testing.assert_allclose(product(rules, state), expected, atol=5e-3)


def test_the_validation_error_is_that_of_a_dense_dineof_that_never_saw_the_points():
    rng = np.random.default_rng(2)
    values = matrix(rng, 100, 20)
    held = rng.random(values.shape) < 0.1
    rules, zero = iteration(values, False, held=held)
    fit = dense_dineof(np.where(held, np.nan, values), 2, np.eye(20))
    assert mean(misfit, rules, rules.converge(rules.converge(zero, 1), 2)) ** 0.5 == pytest.approx(
        np.sqrt(np.mean((fit - values)[held] ** 2)), rel=1e-3
    )


@pytest.mark.parametrize("use_gram", [True, False])
def test_blocks_that_lose_their_loadings_make_the_same_again(use_gram):
    rng = np.random.default_rng(4)
    values = matrix(rng, 90, 20)
    values[rng.random(values.shape) < 0.3] = np.nan
    calm, zero = iteration(
        values, use_gram, TemporalFilter(np.arange(20.0), 0.1, 3), tolerance=1e-3
    )
    losses = []

    def forgetful_total(function, calls):
        losses.append(rng.random(len(calls)) < 0.2)
        pairs = zip(calls, losses[-1], strict=True)
        return serial_total(
            function,
            [(Resident(own.block, 0, own.pixels) if lost else own,) for (own,), lost in pairs],
        )

    shaken = replace(calm, blocks=replace(calm.blocks, total=forgetful_total))
    first, second = (product(r, r.converge(r.converge(zero, 1), 2)) for r in (calm, shaken))
    assert np.sum(losses) > 5
    np.testing.assert_array_equal(first, second)


def test_the_noise_variance_of_a_complete_matrix_is_that_of_the_dropped_modes():
    values = matrix(np.random.default_rng(2), 100, 20)
    rules, zero = iteration(values, False)
    dropped = np.linalg.svd(values.astype(float), compute_uv=False)[2:]
    assert mean(variance_left, rules, rules.converge(zero, 2)) == pytest.approx(
        np.sum(dropped**2) / values.size, rel=1e-3
    )


@pytest.mark.parametrize("missing", [0.2, 0.5])
def test_a_planted_noise_variance_is_found_whatever_is_missing(missing):
    rng = np.random.default_rng(3)
    values = matrix(rng, 300, 150, rank=2) + 0.3 * rng.standard_normal((300, 150), "f4")
    values[rng.random(values.shape) < missing] = np.nan
    rules, zero = iteration(values, False, tolerance=1e-5)
    assert mean(variance_left, rules, rules.converge(zero, 2)) == pytest.approx(0.09, rel=0.07)


def test_cost_prefers_the_gram_matrix_only_for_short_records():
    assert gram_is_cheaper(30, 20)
    assert not gram_is_cheaper(2640, 40)


@quick
@given(st.integers(0, 99))
def test_lanczos_finds_the_leading_eigenvalues(seed):
    rng = np.random.default_rng(seed)
    root = rng.standard_normal((80, 80)) * 0.9 ** np.arange(80)
    gram = root @ root.T
    vectors = block_lanczos(gram, orthonormal(rng.standard_normal((80, 8))), 3)[:, :3]
    np.testing.assert_allclose(
        np.diag(vectors.T @ gram @ vectors), np.linalg.eigvalsh(gram)[:-4:-1], rtol=1e-6
    )


@quick
@given(st.integers(0, 99), st.floats(0.01, 1))
def test_the_filter_on_uneven_times(seed, strength):
    times = np.cumsum(np.random.default_rng(seed).uniform(0.1, 5, 12))
    alpha = strength * stability_limit(times)
    smoothing, dense = TemporalFilter(times, alpha, 3), dense_filter(times, alpha, 3)
    np.testing.assert_allclose(smoothing.apply(np.eye(12)), dense, atol=1e-12)
    np.testing.assert_allclose(smoothing.apply_transposed(np.eye(12)), dense.T, atol=1e-12)
    assert dense.min() >= -1e-12
    np.testing.assert_allclose(dense.sum(axis=1), 1)


@pytest.mark.parametrize("use_gram", [True, False])
def test_blocks_that_are_never_lost_repeat_no_pass(use_gram, monkeypatch):
    rng = np.random.default_rng(3)
    values = matrix(rng, 90, 20)
    values[rng.random(values.shape) < 0.4] = np.nan
    rules, zero = iteration(values, use_gram)
    start, sweeps = rules.decompose(zero, 3), []
    monkeypatch.setattr(
        "xdineof_tasks.eof.blocks.sweep", lambda *given: sweeps.append(1) or sweep(*given)
    )
    state = rules.converge(start, 3)
    assert state.passes > 10 and len(sweeps) == state.passes * len(rules.blocks.blocks)
