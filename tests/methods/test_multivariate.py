import json

import numpy as np
import pytest
import xarray as xr

import xdineof
from archives import command, load, save
from scoring import PLAIN, gap_rmse, rms
from xdineof.simulation import cloudy_sea


@pytest.fixture(scope="module")
def pair():
    """SST, and a related variable in other units under other clouds. Both are 80% hidden."""
    sea = cloudy_sea((90, 30, 36), cover=0.8, eddies=0.1)
    clear = cloudy_sea((90, 30, 36), cover=0.8, seed=1).sst.notnull()
    sea["height_truth"] = 900 - 40 * sea.truth
    sea["height"] = (
        sea.height_truth + 4 * np.random.default_rng(0).standard_normal(clear.shape)
    ).where(clear)
    return sea


@pytest.mark.slow
def test_a_related_variable_helps_dineof(pair):
    alone, joint = (
        xdineof.fill(pair, var=names, method="dineof", max_modes=10)
        for names in ("sst", ["sst", "height"])
    )
    assert gap_rmse(joint, pair) <= 0.85 * gap_rmse(alone, pair)
    scores = json.loads(joint.attrs["validation"])
    assert 20 < scores["height"]["rmse"] / scores["sst"]["rmse"] < 80


@pytest.mark.slow
def test_a_second_variable_never_harms_auto(pair):
    unrelated = pair.assign(height=cloudy_sea((90, 30, 36), cover=0.8, seed=5).sst)
    alone = gap_rmse(xdineof.fill(pair.sst), pair)
    assert gap_rmse(xdineof.fill(pair, var=["sst", "height"]), pair) <= 0.95 * alone
    assert gap_rmse(xdineof.fill(unrelated, var=["sst", "height"]), pair) <= 1.02 * alone


@pytest.mark.parametrize("lag", [-3, "-3d"])
def test_a_lag_lines_a_cause_up_with_its_effect(lag):
    rng = np.random.default_rng(0)
    series = rng.standard_normal((63, 2))
    wind, response = (
        np.tensordot(part, rng.standard_normal((2, 8, 8)), 1) for part in (series[3:], series[:-3])
    )
    seen = response.copy()
    seen[::5] = np.nan
    dims, times = ("time", "y", "x"), xr.date_range("2020-01-01", periods=60)
    data = xr.Dataset({"sst": (dims, seen), "wind": (dims, wind)}, {"time": times})
    result = xdineof.fill(
        data,
        variables=[{"name": "sst"}, {"name": "wind", "lags": [lag]}],
        modes=2,
        validation="random",
        **PLAIN,
    )
    assert rms(result.sst[5::5] - response[5::5]) < 0.1 * response.std()
    assert result.time.equals(data.time) and rms(result.wind - wind) < 0.1


def test_a_lagged_copy_fills_an_empty_image():
    phase = 2 * np.pi * (np.arange(60)[:, None, None] / 7 + np.arange(20) / 20) + np.zeros((6, 1))
    wave = xr.DataArray(np.sin(phase), dims=("time", "y", "x"), name="v")
    seen = wave.where(wave.time % 10 != 5)
    result = xdineof.fill(
        seen,
        variables=[xdineof.Variable(name="v", lags=[0, -1, 1])],
        modes=2,
        validation="random",
        **PLAIN,
    )
    assert rms(result.v - wave) < 0.05


@pytest.mark.parametrize(
    "method", ["smoother", pytest.param("dineofoi", marks=pytest.mark.slow), "auto"]
)
@pytest.mark.slow
def test_variables_keep_their_own_grids_times_and_transforms(tmp_path, method):
    sea = cloudy_sea((30, 20, 24), cover=0.4, eddies=0.1)
    coarse = sea.isel(lat=slice(None, None, -2), lon=slice(None, None, 2), time=slice(4, None, 2))
    coarse = coarse.assign_coords(time=coarse.time + np.timedelta64(10, "h"))
    chl = (10 ** (19 - coarse.sst)).rename("chl")
    save(sea[["sst"]], tmp_path / "sst.nc"), save(chl.to_dataset(), tmp_path / "chl.nc")
    (tmp_path / "r.toml").write_text(
        f'output = "o.zarr"\nmethod = "{method}"\nmodes = 5\nfilter_alpha = 0\n'
        '[[variables]]\nname = "sst"\ninputs = "sst.nc"\n'
        '[[variables]]\nname = "chl"\ninputs = "chl.nc"\nlog = true\n'
    )
    assert command("run", tmp_path / "r.toml") == 0
    result = load(tmp_path / "o.zarr")
    assert result.chl.dims == ("time_chl", "lat_chl", "lon_chl")
    np.testing.assert_array_equal(result.time_chl, coarse.time)
    np.testing.assert_array_equal(result.lat_chl, coarse.lat)
    assert gap_rmse(result, sea) < 0.35
    assert gap_rmse({"sst": 19 - np.log10(result.chl)}, coarse) < 0.45
    assert result.chl_error.transform == "log10"


@pytest.mark.slow
def test_radar_currents_run_as_a_pair(shared_data, tmp_path):
    options = [
        "--var",
        "u",
        "--var",
        "v",
        "--method",
        "dineof",
        "--max-modes",
        "4",
        "--filter-alpha",
        "0",
    ]
    assert (
        command("fill", shared_data / "formats/radar-uv", "-o", tmp_path / "uv.zarr", *options) == 0
    )
    result, seen = load(tmp_path / "uv.zarr"), load(tmp_path / "uv.zarr", "observations")
    for name in "uv":
        assert result[name].count() == 24 * seen[name].notnull().any("time").sum()
        assert xr.corr(result[name], seen[name]) > 0.8
