"""A mask that changes in time, as sea ice does."""

import numpy as np
import pytest
import xarray as xr

import xdineof
from sensors import sea, seen
from xdineof import InputError

TRUTH, MASKED = sea(16, 20), 10
ICE = (
    (TRUTH.lat > 34.5 - 0.15 * (TRUTH.time.dt.day - 1)).broadcast_like(TRUTH).drop_attrs(deep=False)
)
CLOUDY = seen(TRUTH, 0, clear=0.5)
QUICK = {"method": "oi", "modes": 3}
GHRSST_FLAGS = {"flag_masks": np.int8([1, 2, 4, 8]), "flag_meanings": "water land lake sea_ice"}


@pytest.mark.parametrize("method", ["auto", "dineof"])
def test_masked_cells_are_empty_flagged_and_out_of_the_fit(method):
    filled = xdineof.fill(CLOUDY, mask=(~ICE).rename("open"), method=method)
    np.testing.assert_array_equal(filled.sst_flag == MASKED, ICE & (~ICE).any("time"))
    np.testing.assert_array_equal(filled.sst.isnull(), ICE)
    assert filled.sst_flag.flag_meanings.split()[MASKED] == "masked"
    spoilt = xdineof.fill(CLOUDY.where(~ICE, -1.8), mask=~ICE, method=method)
    np.testing.assert_array_equal(spoilt.sst, filled.sst)


@pytest.mark.parametrize(
    ("mask", "bit"),
    [
        ((90.0 * ICE + 10).rename("ice_conc").assign_attrs(units="%"), 8),
        (ICE.where(ICE).rename("c").assign_attrs(standard_name="sea_ice_area_fraction"), 8),
        ((1 + 8 * ICE).astype("i1").rename("mask").assign_attrs(GHRSST_FLAGS), 8),
        ((~ICE).rename("in_service"), 0),
    ],
)
def test_ghrsst_marks_ice_if_the_mask_is_of_ice(tmp_path, mask, bit):
    mask.to_netcdf(tmp_path / "mask.nc")
    options = {"mask": f"{tmp_path}/mask.nc#{mask.name}", "ghrsst": True, **QUICK}
    xdineof.fill(CLOUDY, output=tmp_path / "l4.nc", **options)
    l4 = xr.load_dataset(tmp_path / "l4.nc", mask_and_scale=False)
    water = l4.mask.values != 2
    np.testing.assert_array_equal(l4.mask.values[water], (1 + bit * ICE.values)[water])
    np.testing.assert_array_equal(l4.analysed_sst.values == -32768, ICE)


@pytest.mark.slow
def test_means_leave_masked_cells_out_and_updates_and_refits_keep_them(tmp_path):
    store, path = tmp_path / "out.zarr", tmp_path / "open.nc"
    (~ICE[:12]).rename("open").to_netcdf(path)
    xdineof.fill(CLOUDY[:12], output=store, mask=f"{path}#open", **QUICK)
    with pytest.raises(InputError, match="has none near 2021-03-14"):
        xdineof.update(CLOUDY, output=store)
    (~ICE[10:]).rename("open").to_netcdf(path)
    xdineof.update(CLOUDY, output=store)
    np.testing.assert_array_equal(xr.open_zarr(store).sst.isnull(), ICE)
    path.unlink()
    xdineof.refit(store, modes=2)
    filled = xr.load_dataset(store)
    np.testing.assert_array_equal(filled.sst.isnull(), ICE)
    np.testing.assert_array_equal(xr.open_zarr(store, group="observations").sst, CLOUDY)
    expected = filled.sst.weighted(np.cos(np.radians(filled.lat))).mean(("lat", "lon"))
    np.testing.assert_allclose(xdineof.average(store, members=4).sst, expected, atol=1e-3)
    np.testing.assert_array_equal(xdineof.ensemble(store, members=1).sst[0].isnull(), ICE)


def test_a_forecast_keeps_the_last_mask():
    filled = xdineof.fill(CLOUDY, mask=~ICE, forecast="4d", **QUICK)
    np.testing.assert_array_equal(filled.sst[-1].isnull(), ICE[-1])


@pytest.mark.parametrize("lazy", [False, True])
def test_the_mean_of_duplicate_times_weighs_by_declared_errors(tmp_path, lazy):
    good, poor = CLOUDY, seen(TRUTH, 1, noise=1)
    both = xr.concat(
        [xr.Dataset({"sst": v, "e": 0 * v + e}) for v, e in ((good, 0.1), (poor, 1))], "time"
    )
    options = {"var": "sst", "error_var": "e", "duplicate_times": "mean", **QUICK}
    xdineof.fill(both.chunk(time=5) if lazy else both, output=tmp_path / "out.zarr", **options)
    held = xr.load_dataset(tmp_path / "out.zarr", group="observations")
    weight = 100 * good.notnull() + poor.notnull()
    weight = weight.where(weight > 0)
    np.testing.assert_allclose(held.sst, (100 * good.fillna(0) + poor.fillna(0)) / weight)
    np.testing.assert_allclose(held.sst_error, weight**-0.5)
