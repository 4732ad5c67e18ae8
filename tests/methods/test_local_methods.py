"""`auto` and `dineofoi`."""

import numpy as np
import pytest
import xarray as xr

import xdineof
from scoring import PLAIN, Case, choices, gap_rmse, gap_z, gaps, rms
from xdineof.simulation import cloudy_sea


@pytest.fixture(scope="module")
def sea():
    return cloudy_sea((24, 64, 80))


@pytest.fixture(scope="module")
def auto(sea):
    return xdineof.fill(sea.sst, write_scales=True)


@pytest.fixture(scope="module")
def plain_rmse(sea):
    return gap_rmse(xdineof.fill(sea.sst, max_modes=10, **PLAIN), sea)


def test_auto_beats_dineof_by_far_with_honest_errors(sea, auto, plain_rmse):
    assert gap_rmse(auto, sea) < 0.7 * plain_rmse
    assert 0.8 < gap_z(auto, sea) < 1.25
    assert auto.sst_error.noise_std == pytest.approx(0.1, rel=0.15)
    assert sum(c["weight"] for c in choices(auto)["candidates"]["sst"]) == pytest.approx(1)
    np.testing.assert_allclose(auto.sst_large_scale + auto.sst_small_scale, auto.sst, atol=1e-4)


def test_validation_points_take_no_part_in_what_they_judge(sea, auto):
    """Spoiling them spoils the score by just as much: nothing could learn of it."""
    spoilt = sea.sst + 5 * auto.sst_validation.where(auto.sst_validation == 1, 0)
    for candidate in choices(xdineof.fill(spoilt.rename("sst")))["candidates"]["sst"]:
        assert candidate["rmse"] == pytest.approx(5, abs=0.15)


@pytest.mark.parametrize("combination", ["optimal", pytest.param("simple", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_dineofoi_beats_dineof(sea, plain_rmse, combination):
    result = xdineof.fill(
        sea.sst, method="dineofoi", combination=combination, filter_alpha=0, max_modes=10
    )
    assert gap_rmse(result, sea) < (0.8 if combination == "optimal" else 0.98) * plain_rmse
    assert 0.75 < gap_z(result, sea) < 1.33


@pytest.mark.slow
def test_the_users_scales_are_used(sea):
    result = xdineof.fill(
        sea.sst,
        method="dineofoi",
        modes=2,
        filter_alpha=0,
        length_km=25,
        time_scale="36h",
        snr=4,
        iterations=2,
    )
    expected = {
        "length_y": 25,
        "length_x": 25,
        "time_scale_days": 1.5,
        "snr": pytest.approx(4),
        "used": "this Gaussian",
    }
    assert choices(result)["local"]["sst"] == expected


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"method": "dineofoi", "filter_alpha": 0, "modes": 2}])
def test_halving_the_tiles_changes_little(options):
    sea = cloudy_sea((16, 96, 128), seed=1)
    large, small = (xdineof.fill(sea.sst, tile_size=size, **options) for size in (64, 32))
    change = ((large.sst - small.sst) / large.sst_error).values
    assert 0 < rms(change[np.isfinite(change)]) < 0.1


@pytest.mark.slow
def test_the_error_grows_with_the_distance_from_data():
    sea = cloudy_sea((50, 40, 60), cover=0.4, seed=2)
    sea.sst[20:29] = np.nan
    sea.sst[39:42] = sea.truth[39:42]
    sea.sst[39:42, :, 20:] = np.nan
    error = xdineof.fill(sea.sst).sst_error
    in_time = error.mean(["lat", "lon"]).values
    assert in_time[19] < in_time[20] < in_time[21] < in_time[24] > in_time[27] > in_time[28]
    assert (np.diff(error[40, :20].mean("lat").values[[10, 20, 23, 32]]) > 0).all()


def test_real_time_gaps_count():
    """An empty image just after a clear one and long before the next takes after the first."""
    sea = cloudy_sea((40, 30, 30), cover=0.3, seed=3)
    sea = sea.isel(time=np.r_[0:15, 30:40])
    sea.sst[13], sea.sst[14], sea.sst[15] = sea.truth[13], np.nan, sea.truth[15]
    filled = xdineof.fill(sea.sst).sst[14]
    before, after = (rms((filled - sea.truth[t]).fillna(0)) for t in (13, 15))
    assert before < 0.4 * after


def test_a_global_grid_wraps_round():
    rng = np.random.default_rng(0)
    lon, lat = np.arange(-178, 180, 4.0), np.arange(-18, 19, 4.0)
    waves = np.exp(1j * np.outer(np.arange(1, 9), np.radians(lon)))
    truth = ((rng.standard_normal((12, 8)) + 1j * rng.standard_normal((12, 8))) @ waves).real[
        :, None
    ] + 0 * lat[:, None]
    seen = np.where(
        rng.random(truth.shape) < 0.2, np.nan, truth + 0.05 * rng.standard_normal(truth.shape)
    )
    seen[5, :, :3] = np.nan
    data = xr.DataArray(seen, {"time": np.arange(12), "lat": lat, "lon": lon}, name="v")
    wrapped, cut = (xdineof.fill(part).v[5, :, 0] for part in (data, data[:, :, :-10]))
    assert rms(wrapped - truth[5, :, 0]) < min(0.3, 0.5 * rms(cut - truth[5, :, 0]))


@pytest.mark.slow
def test_fine_fixed_patterns_of_changing_strength():
    rng = np.random.default_rng(0)
    sea = cloudy_sea((40, 30, 36), eddies=0.2)
    pattern = rng.uniform(0.5, 2, (40, 1, 1)) * rng.standard_normal((30, 36))
    sea = sea.assign(sst=sea.sst + pattern, truth=sea.truth + pattern)
    assert gap_rmse(xdineof.fill(sea.sst), sea) < 0.9 * gap_rmse(
        xdineof.fill(sea.sst, max_modes=10, **PLAIN), sea
    )


@pytest.mark.parametrize(
    "method", ["auto", "smoother", pytest.param("dineofoi", marks=pytest.mark.slow)]
)
@pytest.mark.slow
def test_observation_errors_weigh_the_data(method):
    rng = np.random.default_rng(0)
    sea = cloudy_sea((40, 24, 30), eddies=0.1)
    sea["sd"] = sea.sst * 0 + np.where(rng.random(sea.sst.shape) < 0.3, 1.5, 0.1)
    sea["sst"] = sea.truth + sea.sd * rng.standard_normal(sea.sst.shape)
    options = {"var": "sst", "method": method, "filter_alpha": 0, "max_modes": 8}
    weighed, plain = xdineof.fill(sea, error_var="sd", **options), xdineof.fill(sea, **options)
    assert gap_rmse(weighed, sea) < 0.9 * gap_rmse(plain, sea)
    assert gaps(sea).any() and 0.6 < gap_z(weighed, sea) < 1.5


CASES = [
    "alboran-sst",
    "atlantic-sparse",
    "gulfstream-sst",
    "modis-lst",
    "oahu-chl",
    "tasmania-sst",
]


@pytest.mark.slow
def test_auto_on_the_shared_cases(shared_data):
    ratios = []
    for name in CASES:
        case = Case(shared_data, name)
        misses, predicted = case.misses()
        ratios.append(rms(misses) / min(case.about["fortran_rmse"], case.about["linear_rmse"]))
        assert ratios[-1] <= 1, name
        assert 0.8 <= rms(misses / predicted) <= 1.25, name
        low, middle, high = (
            rms(misses[third]) for third in np.array_split(np.argsort(predicted), 3)
        )
        assert low < middle < high, name
    assert np.exp(np.mean(np.log(ratios))) <= 0.73
