"""Far from any data, the errors of the reduced-space methods are the field's own variability."""

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import xdineof
from archives import command, load, save
from scoring import rms
from simulated import z
from xdineof_tasks.reduced import outages
from xdineof_tasks.reduced.markov import Markov

METHODS = ["smoother"] + [
    pytest.param(name, marks=pytest.mark.slow) for name in ("dineof", "projection", "oi", "kalman")
]
OPTIONS = {"filter_alpha": 0, "max_modes": 6}


def smooth(shape, widths, seed):
    field = gaussian_filter(np.random.default_rng(seed).standard_normal(shape), widths)
    return field / field.std()


def observed(truth):
    values = truth + 0.1 * np.random.default_rng(1).standard_normal(truth.shape)
    values[smooth(truth.shape, (0.5, 3, 3), 2) > 0.5] = np.nan
    time = xr.date_range("2020", periods=len(truth))
    return xr.DataArray(values, {"time": time}, ("time", "y", "x"), "v")


@pytest.mark.parametrize("method", METHODS)
def test_pixels_that_no_image_sees_have_the_error_of_the_field_around_them(method):
    truth = np.linspace(-3, 3, 48) + 0.5 * smooth((20, 16, 48), (2, 4, 4), 0)
    data, holes = observed(truth), [np.s_[:, 5:11, x : x + 5] for x in (3, 12, 21, 40)]
    for hole in holes:
        data[hole] = np.nan
    result = xdineof.fill(
        data, mask=xr.ones_like(data[0].drop_vars("time")), method=method, **OPTIONS
    )
    each = [z(result, truth, hole) for hole in holes]
    assert 2 / 3 < rms(each) < 3 / 2 and max(each) < 1.6
    assert result.v_error[holes[2]].mean() < 0.6 * result.v_error[holes[3]].mean()


@pytest.mark.parametrize("method", METHODS)
def test_errors_grow_through_outages_and_past_the_last_image(method):
    truth = smooth((600, 10, 10), (3, 3, 3), 0)
    data, starts = observed(truth), np.arange(36, 600, 50)
    lost = np.add.outer(starts, np.arange(14))
    data[lost.ravel()] = np.nan
    result = xdineof.fill(data, method=method, **OPTIONS)
    assert 0.75 < z(result, truth, lost) < 1.33
    errors = result.v_error.mean(["y", "x"]).values
    assert 0.85 < errors[-1] / truth.std() < 1.4
    if method not in ("projection", "oi"):
        assert errors[585] < errors[586] < errors[587] < errors[590]


def test_forecasts_of_a_markov_process_need_only_the_uncertainty_of_its_mean():
    rng, days = np.random.default_rng(0), np.arange(6000.0)
    prior = Markov(np.zeros(1), np.ones(1), np.array([3.0]))
    series = rng.standard_normal((len(days), 1))
    for t in range(1, len(days)):
        series[t] = np.exp(-1 / 3) * series[t - 1] + np.sqrt(1 - np.exp(-2 / 3)) * series[t]
    np.testing.assert_allclose(outages.factors(series, days, prior)[1], 1, atol=0.06)

    # Of 30 days, with the dense covariance: a later value less their mean, over their variance.
    covariance = prior.persistence(abs(np.subtract.outer(days[:30], days[:30])))
    exact = (1 + covariance.mean()) / (1 - covariance.mean())
    assert outages.factors(series[:30], days[:30], prior)[1][-1] == pytest.approx(exact, rel=0.05)


def test_distances_to_observed_images():
    days, seen = np.array([0.0, 1, 2, 5, 6, 9]), np.array([0, 1, 0, 0, 1, 0], bool)
    assert outages.distances(days, seen, later=True).tolist() == [1, 0, 1, 1, 0, 3]
    assert outages.distances(days, seen, later=False).tolist() == [np.inf, 0, 1, 4, 0, 3]


@pytest.mark.slow
def test_an_update_and_a_regional_mean_keep_those_errors(tmp_path):
    truth = 2 + smooth((70, 12, 12), (3, 6, 6), 0)
    data = observed(truth)
    data[:, 4:8, 4:8] = data[56:] = np.nan
    mask = save(xr.ones_like(data[0].drop_vars("time")).to_dataset(), tmp_path / "mask.nc")
    store, flags = tmp_path / "out.zarr", ["--method", "smoother", "--mask", f"{mask}#v"]
    first = save(data[:54].to_dataset(), tmp_path / "first.nc")
    assert command("fill", first, "-o", store, *flags, "--modes", "3", "--write-scales") == 0
    assert command("update", save(data.to_dataset(), tmp_path / "all.nc"), "-o", store) == 0
    errors = load(store).v_error
    np.testing.assert_allclose(errors[55, 4:8, 4:8], errors[0, 4:8, 4:8], rtol=1e-5)
    assert 0.7 < errors[55, 5, 5] < 1.4 and 0.8 < errors[-1].mean() < 1.8
    assert load(store).v_large_scale_error[-1, 0, 0] > 0.5
    # The patterns are wider than the grid, so most of a cell's error stays in the mean.
    assert 0.5 < xdineof.average(store).v_error[-1] / errors[-1].mean() < 1
