"""Explained variance, the error correlation length, and the checks of Kaplan et al. (1997)."""

import numpy as np
import pytest
import xarray as xr

import xdineof
from scoring import PLAIN, choices, rms
from xdineof.components.errors.amplitude_errors import AmplitudeErrors
from xdineof.cubes.regions import whole
from xdineof.simulation import cloudy_sea
from xdineof_tasks import normal
from xdineof_tasks.reduced import consistency
from xdineof_tasks.reduced.inflation import per_image


def test_explained_variance_of_complete_images_is_that_of_the_dense_svd():
    sea = cloudy_sea((20, 12, 14))
    result = xdineof.fill(sea.truth, modes=3, validation="random", **PLAIN)
    matrix = sea.truth.stack(pixel=["lat", "lon"]).dropna("pixel").values.astype(float)
    squares = np.linalg.svd(matrix - matrix.mean(), compute_uv=False) ** 2
    np.testing.assert_allclose(result.explained_variance, squares[:3] / squares.sum(), rtol=2e-3)


@pytest.mark.parametrize("method", ["dineof", pytest.param("auto", marks=pytest.mark.slow)])
def test_explained_variance_under_clouds_is_near_that_of_the_clear_record(method):
    sea = cloudy_sea((30, 20, 24), cover=0.3, noise=0.5)
    result = xdineof.fill(sea.sst, method=method, modes=3, filter_alpha=0)
    matrix = sea.truth.stack(pixel=["lat", "lon"]).dropna("pixel").values.astype(float)
    squares = np.linalg.svd(matrix - matrix.mean(), compute_uv=False) ** 2
    expected = squares[:3] / (squares.sum() + 0.5**2 * matrix.size)
    np.testing.assert_allclose(result.explained_variance, expected, atol=0.02)


def test_the_correlation_length_is_that_of_the_inflation_in_the_grids_units():
    sst = cloudy_sea((16, 12, 14)).sst
    side = 111.195 * np.sqrt(0.05 * 0.06 * np.cos(np.radians(35.275)))
    for data, pixel, units in (sst, side, "km"), (sst.drop_vars(["lat", "lon"]), 1, "pixels"):
        found = choices(xdineof.fill(data, modes=2, **PLAIN))
        assert found["error_correlation_length"]["sst"] == {
            "units": units,
            "for_analysis": pytest.approx(pixel * found["inflation_for_analysis"] ** 0.5, 1e-3),
            "for_errors": pytest.approx(pixel * found["inflation_for_errors"] ** 0.5, 1e-3),
        }


def test_the_bound_on_an_areas_mean_is_twice_the_dense_error_covariance():
    rng = np.random.default_rng(0)
    images, design = np.repeat([0, 2], [5, 7]), rng.standard_normal((5, 12))
    roots, truncated = rng.standard_normal((3, 3, 3)), np.array([0.3, 0.1])
    misses, rest, noise = rng.standard_normal(12), rng.random(12), rng.random(12)
    means, bounds = consistency.area_means(
        images, misses, design, normal.pack(roots @ roots.mT), truncated, rest, noise, np.ones(3)
    )
    for t, mean, bound in zip((0, 2), means, bounds, strict=True):
        weights, kept, left = (images == t) / np.sum(images == t), design[:3], design[3:]
        errors = kept.T @ roots[t] @ roots[t].T @ kept + left.T * truncated @ left + np.diag(rest)
        assert mean == pytest.approx(weights @ misses)
        assert bound**2 == pytest.approx(weights @ (2 * errors + np.diag(noise)) @ weights)


def modes_and_noise(offsets=0.0):
    """Three modes and white noise, at few enough pixels that the analysis takes up much of it."""
    rng = np.random.default_rng(0)
    values = rng.standard_normal((400, 3)) @ rng.standard_normal((3, 30))
    values += 0.4 * rng.standard_normal(values.shape)
    values[rng.random(values.shape) < 0.5] = np.nan
    hidden = (rng.random(values.shape) < 0.15).astype("i1")
    values += hidden * offsets * rng.standard_normal((400, 1))
    coords = {"time": xr.date_range("2020", periods=400)}
    data, points = (
        xr.DataArray(own.reshape(400, 5, 6), coords, ("time", "y", "x"), "v")
        for own in (values, hidden)
    )
    return xdineof.fill(data, method="oi", modes=3, filter_alpha=0, beta=0, validation=points), data


def test_the_checks_of_an_analysis_whose_assumptions_hold(monkeypatch):
    seen, apply = [], AmplitudeErrors.apply
    monkeypatch.setattr(
        AmplitudeErrors, "apply", lambda *given: seen.extend(given[2]) or apply(*given)
    )
    result, data = modes_and_noise()
    checks = choices(result)["checks"]["v"]
    residuals = (result.v - data).values[data.notnull().values]
    assert checks["residuals"]["rms"] == pytest.approx(rms(residuals), rel=1e-4)

    model, matrix = seen[0].run.reduced.model, seen[0].run.reduced.matrix
    kept, left = np.split(model.bases[0].patterns[:].reshape(-1, 30).astype(float), [3])
    own = model.unresolved(0).read(whole((1, 5, 6))).ravel() + model.noise[0]
    signal, shared = kept.T * model.prior.variance @ kept, left.T * model.truncated @ left
    inflation, expected = per_image(model.inflation, matrix.clustering()), []
    for at, factor in zip(data.notnull().values.reshape(-1, 30), inflation, strict=True):
        b, r = (a[at][:, at] for a in (signal, shared + factor * np.diag(own)))
        error = b - b @ np.linalg.solve(b + r, b)
        expected.extend(own[at] + shared.diagonal()[at] - error.diagonal())
    exact = np.mean(expected) ** 0.5 * matrix.records[0].scaling.scale
    assert checks["residuals"]["rms_expected"] == pytest.approx(exact, rel=1e-3)
    assert checks["area_means"]["within_bound"]


def test_an_error_that_a_whole_area_shares_breaks_the_bound():
    assert not choices(modes_and_noise(offsets=2)[0])["checks"]["v"]["area_means"]["within_bound"]
