import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from xdineof_tasks.errors import unexplained
from xdineof_tasks.local import gaussian_fit, multiscale_fit, solver, variogram
from xdineof_tasks.local.covariance import Axes, Covariance
from xdineof_tasks.local.spectrum import Spectrum

SEVERAL = Covariance(
    np.array([[1.5, 2.0], [6.0, 6.0]]),
    np.array([[0, 1, np.inf], [4, 1, np.inf]]),
    np.array([[0.1, 0.2], [0.3, 1.0]]),
    0.05,
)


def analyse(values, precision, covariance, axes, *rest, **options):
    return solver.Solver(covariance, axes, *rest, **options)(values, precision)


def dense(covariance, axes):
    t, y, x = (
        abs(np.subtract.outer(a.ravel(), a.ravel()))
        for a in np.meshgrid(axes.days, axes.y, axes.x, indexing="ij")
    )
    return sum(
        covariance.variances[j, i]
        * np.exp(-((y / ly) ** 2) - (x / lx) ** 2)
        * (np.exp(-((t / scale) ** power)) if scale else t == 0)
        for j, (ly, lx) in enumerate(covariance.lengths)
        for i, (scale, power, _) in enumerate(covariance.time_terms)
    )


def dense_oi(covariance, seed, shape=(6, 10, 12)):
    """A draw from the covariance on uneven axes, its dense OI, and that one's error."""
    rng = np.random.default_rng(seed)
    axes = Axes(
        np.cumsum(rng.choice([1.0, 1, 3], shape[0])),
        np.cumsum(rng.uniform(0.9, 1.1, shape[1])),
        np.arange(float(shape[2])),
    )
    background, size = dense(covariance, axes), np.prod(shape)
    precision = rng.uniform(0.3, 2, shape).astype("f4")
    values = (
        np.linalg.cholesky(background + 1e-8 * np.eye(size)) @ rng.standard_normal(size)
    ).reshape(shape)
    values += rng.standard_normal(shape) * np.sqrt(covariance.noise / precision)
    values[rng.random(shape) < 0.2] = values[2] = values[4, 2:8, 3:] = np.nan
    p = np.isfinite(values).ravel()
    gain = np.linalg.solve(
        background[np.ix_(p, p)] + np.diag(covariance.noise / precision.ravel()[p]), background[p]
    ).T
    error = np.sqrt(np.diag(background - gain @ background[p])).reshape(shape)
    return values.astype("f4"), precision, axes, (gain @ values.ravel()[p]).reshape(shape), error


@settings(derandomize=True, max_examples=8, deadline=None)
@given(st.integers(0, 99), st.floats(1, 5), st.floats(0.5, 4), st.floats(0.01, 1))
def test_one_gaussian_scale_is_the_dense_oi(seed, length, time, noise):
    covariance = Covariance.gaussian((length, 1.5 * length), time, 1.0, noise)
    values, precision, axes, expected, _ = dense_oi(covariance, seed)
    np.testing.assert_allclose(
        analyse(values, precision, covariance, axes, 1e-9), expected, atol=2e-3
    )


@pytest.mark.parametrize("seed", range(3))
def test_several_scales_are_the_dense_oi_well_within_its_error(seed):
    values, precision, axes, expected, error = dense_oi(SEVERAL, seed)
    found = analyse(values, precision, SEVERAL, axes)
    assert np.sqrt(np.mean(((found - expected) / error) ** 2)) < 0.2


@pytest.mark.parametrize("noise", [0.002, 0.5])
def test_a_start_from_the_binned_grid_leads_to_the_dense_oi(noise):
    covariance, shape = Covariance.gaussian((3.0, 4.0), 2.0, 1.0, noise), (5, 15, 19)
    assert np.prod(shape[1:]) >= solver.FEWEST_BINNED_PIXELS
    values, precision, axes, expected, error = dense_oi(covariance, 0, shape)
    np.testing.assert_allclose(
        analyse(values, precision, covariance, axes, 1e-9), expected, atol=3e-3
    )
    usual = analyse(values, precision, covariance, axes)
    assert np.sqrt(np.mean(((usual - expected) / error) ** 2)) < 0.2


@pytest.mark.parametrize("noise", [0.001, 0.03, 1.0])
def test_leaving_out_faint_modes_keeps_gaps_and_observed_cells_within_their_errors(
    noise, monkeypatch
):
    covariance, shape = Covariance.gaussian((5.0, 6.0), 2.0, 1.0, noise), (5, 15, 19)
    values, precision, axes, expected, error = dense_oi(covariance, 1, shape)
    kept, leading = [], Spectrum.leading
    monkeypatch.setattr(Spectrum, "leading", lambda *a: kept.append(leading(*a)) or kept[-1])
    misses = (analyse(values, precision, covariance, axes) - expected) / error
    assert kept[-1].power.size < values.size / 3
    for cells in (np.isnan(values), np.isfinite(values)):
        assert np.sqrt(np.mean(misses[cells] ** 2)) < 0.3


def test_an_unconverged_tile_is_retried_and_then_refused():
    values, precision, axes, _, _ = dense_oi(SEVERAL, 0)
    retried = analyse(
        values, precision, SEVERAL, axes, attempts=((np.float32, 2), (np.float64, 500))
    )
    np.testing.assert_allclose(retried, analyse(values, precision, SEVERAL, axes), atol=0.01)
    with pytest.raises(solver.NotConvergedError):
        analyse(values, precision, SEVERAL, axes, attempts=((np.float32, 2), (np.float64, 3)))


def draw(covariance, shape=(30, 64, 64)):
    rng = np.random.default_rng(0)
    axes = Axes(*(np.arange(float(n)) for n in shape))
    spectrum = Spectrum.of(covariance, axes)
    values = spectrum.to_grid(np.sqrt(spectrum.power) * rng.standard_normal(shape))
    values += np.sqrt(covariance.noise) * rng.standard_normal(shape)
    values[rng.random(shape) < 0.4] = np.nan
    return values, axes


def test_appendix_d_recovers_scales_and_signal_to_noise_ratio():
    values, axes = draw(Covariance.gaussian((3.0, 5.0), 2.0, 1.0, 0.25))
    *scales, snr = gaussian_fit.fit(variogram.measure(values, axes), np.nanmean(values**2))
    np.testing.assert_allclose(scales, [2, 3, 5], rtol=0.15)
    assert snr == pytest.approx(4, rel=0.25)


def test_the_multiscale_fit_recovers_the_noise_and_the_short_range_covariance():
    values, axes = draw(SEVERAL)
    found = multiscale_fit.fit(
        variogram.measure(values, axes), *multiscale_fit.dictionary(1.0, 1.0), np.nanmean(values**2)
    )
    assert found.noise == pytest.approx(0.05, rel=0.3)
    near = Axes(np.arange(3.0), np.arange(3.0), np.arange(3.0))
    with np.errstate(divide="ignore", invalid="ignore"):
        lengths = np.maximum(found.lengths, 1e-9)
        fitted = dense(Covariance(lengths, found.time_terms, found.variances, 0), near)[0]
    true = dense(SEVERAL, near)[0]
    np.testing.assert_allclose(
        (fitted[0] - fitted)[1:] + found.noise, (true[0] - true)[1:] + 0.05, rtol=0.12
    )


def test_the_unexplained_share_grows_with_distance_in_space_and_time():
    weights = np.zeros((8, 20, 40), "f4")
    weights[0, :, :5] = 1
    axes = Axes(*(np.arange(float(n)) for n in weights.shape))
    for cube in unexplained.shares(weights, axes, 1.0, 1.0, range(len(unexplained.SCALES))):
        assert np.diff(cube[:, :, 5:], axis=2).min() > -1e-6
        assert np.diff(cube[:, :, 5:], axis=0).min() > -1e-6
        assert cube[0, 5, 5] < cube[-1, 5, -1] <= 1
