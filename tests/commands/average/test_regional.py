"""The standard errors of means are honest."""

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import xdineof
from scoring import rms
from xdineof.simulation import cloudy_sea

BOXES = [np.s_[:, :], np.s_[:20, :24], np.s_[20:, :24], np.s_[10:20, 30:42], np.s_[25:29, 5:9]]


def mask_of(sea, box):
    mask = xr.zeros_like(sea.truth[0].drop_vars("time"))
    mask[box] = 1
    return mask


def domain_mean(cube):
    return cube.weighted(np.cos(np.radians(cube.lat))).mean(["lat", "lon"])


def random_field(rng, widths, shape):
    field = gaussian_filter(rng.standard_normal(shape), widths, mode="wrap")
    return field / field.std()


def cube_of(values):
    t, y, x = map(np.arange, values.shape)
    coords = {"time": xr.date_range("2020", periods=len(t)), "lat": 40 + y / 10, "lon": 10 + x / 10}
    return xr.DataArray(values, coords, name="v")


@pytest.mark.parametrize("method", ["auto", "smoother"])
@pytest.mark.slow
def test_regional_means_fall_within_two_standard_errors(store, method):
    sea = cloudy_sea((120, 40, 48), cover=0.6, eddies=0.25, noise=0.15)
    xdineof.fill(sea.sst, output=store, method=method, filter_alpha=0, max_modes=15)
    z = []
    for box in BOXES:
        means = xdineof.average(store, mask=(mask := mask_of(sea, box)), members=30)
        z.append((means.sst - domain_mean(sea.truth.where(mask))) / means.sst_error)
    assert 0.90 <= np.mean(np.abs(z) < 2) <= 0.98


@pytest.mark.parametrize("method", ["auto", "dineof", "dineofoi", "kalman"])
def test_the_mean_of_one_cloudy_pixel_has_the_lognormal_mean_and_error_of_that_pixel(store, method):
    sea = cloudy_sea((30, 16, 20))
    data = (10 ** (sea.sst - 19)).transpose("lon", "time", "lat")
    result = xdineof.fill(data, output=store, method=method, log=True, modes=3, filter_alpha=0)
    means = xdineof.average(store, mask=2 * mask_of(sea, (3, 4)), members=4)
    pixel, cloudy = result.isel(lat=3, lon=4), sea.sst[:, 3, 4].isnull().values
    assert cloudy.any()
    squares = (np.log(10) * pixel.sst_error) ** 2
    np.testing.assert_allclose(means.sst, pixel.sst * np.exp(squares / 2), rtol=1e-5)
    expected = means.sst * np.sqrt(np.expm1(squares))
    np.testing.assert_allclose(means.sst_error[cloudy], expected[cloudy], rtol=0.02)


@pytest.mark.slow
def test_domain_means_are_honest_where_weather_moves_wide_areas(tmp_path):
    rng, shape, z = np.random.default_rng(0), (64, 64, 72), []
    for number in range(3):
        truth = random_field(rng, (4, 2.5, 2.5), shape) + 0.25 * random_field(
            rng, (1, 14, 14), shape
        )
        clear = random_field(rng, (0.6, 9, 9), shape) > 0.3
        data = cube_of(truth + 0.15 * rng.standard_normal(shape)).where(clear)
        xdineof.fill(data, output=(store := tmp_path / f"{number}.zarr"))
        means = xdineof.average(store)
        z.append((means.v - domain_mean(cube_of(truth))) / means.v_error)
    assert 0.8 < rms(z) < 1.25


@pytest.mark.slow
def test_means_under_log_are_unbiased(store):
    rng, shape = np.random.default_rng(0), (60, 48, 48)
    logs = 0.3 * random_field(rng, (0.7, 1.5, 1.5), shape) + 0.2 * random_field(
        rng, (4, 8, 8), shape
    )
    clear = random_field(rng, (0.5, 4, 4), shape) > 0.8
    data = cube_of(10 ** (logs + 0.03 * rng.standard_normal(shape))).where(clear)
    xdineof.fill(data, output=store, log=True)
    means, true = xdineof.average(store, members=30), domain_mean(cube_of(10**logs))
    assert float(means.v.mean() / true.mean()) == pytest.approx(1, abs=0.05)
    assert np.mean(abs(means.v - true) < 2 * means.v_error) > 0.85


@pytest.mark.slow
def test_monthly_maps_have_honest_errors(tmp_path):
    """What lasts a month differs from one record to the next, and validation hardly shows it."""
    scores = []
    for seed, (method, cover, log) in enumerate(
        [("auto", 0.5, False), ("auto", 0.75, True), ("smoother", 0.5, False), ("auto", 0.5, False)]
    ):
        sea, store = cloudy_sea((122, 40, 48), cover=cover, seed=seed), tmp_path / f"{seed}.zarr"
        sea = 10 ** ((sea - 19) / 3) if log else sea
        xdineof.fill(sea.sst, output=store, method=method, log=log, max_modes=15)
        maps = xdineof.average(store, period="month", maps=True, members=30)
        z = ((maps.sst - sea.truth.resample(time="MS").mean()) / maps.sst_error).values
        assert z.shape == (4, 40, 48)
        scores.append(rms(z[np.isfinite(z)]))
    assert 0.8 < rms(scores) < 1.25 and min(scores) > 0.75 and max(scores) < 1.33, scores
