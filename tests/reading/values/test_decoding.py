"""Packing, gaps, quality and errors."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from reading.samples import observations, raw_file, read, saved, whole
from xdineof import InputError
from xdineof.reading import series_from_xarray
from xdineof.settings import Settings

f4, i2 = np.float32, np.int16


@pytest.mark.parametrize("dtype", ["i1", "u1", "i2", "u2", "i4", "i8", "f4", "f8"])
@pytest.mark.parametrize(
    "packing",
    [
        {},
        {"scale_factor": f4(0.013)},
        {"scale_factor": 0.013},
        {"add_offset": f4(273.15)},
        {"scale_factor": f4(0.013), "add_offset": f4(273.15)},
        {"scale_factor": f4(0.013), "add_offset": 273.15},
        {"scale_factor": 0.013, "add_offset": 273.15},
    ],
)
def test_values_equal_those_of_xarray_bit_for_bit(tmp_path, dtype, packing):
    raw = np.arange(120).astype(dtype)
    path = raw_file(tmp_path / "a.nc", raw, _FillValue=raw[7], **packing)
    assert_array_equal(whole(read(path)), xr.load_dataset(path).v.values, strict=True)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_packed_zarr_equals_xarray(tmp_path, zarr_format):
    packing = {"dtype": "i2", "scale_factor": 0.013, "add_offset": 3.3, "_FillValue": -5}
    path = saved(
        observations(), tmp_path / "a.zarr", encoding={"sst": packing}, zarr_format=zarr_format
    )
    expected = xr.open_zarr(path, consolidated=False).sst.values
    assert_array_equal(whole(read(path)), expected, strict=True)


@pytest.mark.parametrize(
    "limits",
    [
        {"valid_range": i2([-300, 4500])},
        {"valid_min": i2(-300), "valid_max": i2(4500)},
        {"valid_range": np.int32([-300, 4500])},
        {"valid_range": f4([-300, 4500])},
        {"valid_range": f4([270.15, 318.15])},
        {"valid_min": 270.15, "valid_max": 318.15},
        {"valid_range": "270.15, 318.15"},
    ],
)
def test_valid_ranges_packed_or_not(tmp_path, limits):
    packing = {"scale_factor": f4(0.01), "add_offset": f4(273.15)}
    path = raw_file(tmp_path / "a.nc", i2([-301, -300, 0, 4500, 4501]), **packing, **limits)
    expected = [np.nan, 270.15, 273.15, 318.15, np.nan]
    assert_allclose(whole(read(path))[0, 0], expected, rtol=1e-6)
    for unpack in (True, False):
        data = xr.load_dataset(path, mask_and_scale=unpack)
        assert_allclose(whole(series_from_xarray(data, Settings())[0])[0, 0], expected, rtol=1e-6)


def test_a_range_left_over_from_packing_masks_nothing():
    data = observations()
    data.sst.attrs["valid_range"] = np.uint16([7500, 65535])
    assert_array_equal(whole(series_from_xarray(data, Settings())[0]), data.sst)


@pytest.mark.parametrize(
    ("raw", "attrs", "settings", "kept"),
    [
        (f4([1e20, 2]), {"missing_value": 1e20}, {}, 2),
        (f4([-999.9, 2]), {"missing_value": "-999.9"}, {}, 2),
        (f4([-2, 2]), {"missing_value": f4([-1, -2])}, {}, 2),
        (f4([-np.inf, 2]), {}, {}, 2),
        (np.float64([9.969209968386869e36, 2]), {}, {}, 2),
        (i2([-32767, 2]), {}, {}, 2),
        (i2([-32768, -32767]), {"_FillValue": -32768}, {}, -32767),
        (np.int8([-1, -56]), {"_Unsigned": "true", "_FillValue": -1}, {}, 200),
        (i2([-999, 20]), {"scale_factor": 0.1, "missing_value": -99.9}, {}, 2),
        (f4([-999.9, 2]), {}, {"missing_value": -999.9}, 2),
        (i2([-9990, -999]), {"scale_factor": 0.1}, {"missing_value": -999}, -99.9),
        (i2([-32768, 200]), {"scale_factor": 0.01}, {"missing_value": -32768}, 2),
        (i2([-32768, 200]), {"scale_factor": f4(0.01)}, {"missing_value": -327.68}, 2),
    ],
)
@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_64BIT_DATA"])
def test_gaps(tmp_path, raw, attrs, settings, kept, form):
    path = raw_file(tmp_path / "a.nc", raw, form, **attrs)
    assert_allclose(whole(read(path, **settings))[0, 0], [np.nan, kept], rtol=1e-6)


def test_errors_from_variance_and_count(tmp_path):
    data = observations()
    count = xr.full_like(data.sst, 4).where(data.lat > 10, 0)
    path = saved(data.assign(variance=data.sst * 0 + 9, count=count), tmp_path / "a.nc")
    series = read(path, variance_var="variance", count_var="count")
    expected = (data.sst * 0 + 1.5).where(data.lat > 10)
    assert_array_equal(whole(series, series.errors), expected)
    assert read(path).errors is None
    with pytest.raises(InputError, match="go together"):
        read(path, variance_var="variance")
    with pytest.raises(InputError, match="only one of"):
        read(path, error_var="variance", sses_error=True)
    with pytest.raises(InputError, match="no variable 'sses_bias' on the grid of sst"):
        read(path, sses_bias=True)


@pytest.mark.parametrize("chunked", [False, True])
def test_an_error_map_and_land_flags_without_time(chunked):
    data = observations().rename(sst="analysed_sst")
    land = (data.lon > 180) & (data.lat > 11)
    data["mask"] = (
        (1 + land).astype("i1").assign_attrs(flag_values=[1, 2], flag_meanings="sea land")
    )
    data["error"] = (data.lat + data.lon).transpose("lon", "lat").drop_attrs(deep=False)
    (series,) = series_from_xarray(data.chunk(2) if chunked else data, Settings(error_var="error"))
    expected = data.analysed_sst.where(~land)
    assert_array_equal(whole(series), expected)
    assert_array_equal(whole(series, series.errors), expected * 0 + data.error)


def test_a_land_variable_keeps_its_land():
    data = observations().rename(sst="soil_moisture")
    data["mask"] = xr.ones_like(data.soil_moisture, "i1")
    data.mask.attrs = {"flag_values": [0, 1], "flag_meanings": "sea land"}
    assert_array_equal(whole(series_from_xarray(data, Settings())[0]), data.soil_moisture)


def test_a_range_from_before_a_conversion_is_pointed_out(caplog):
    chl = xr.DataArray(
        np.random.default_rng(0).lognormal(size=(4, 9, 9)), attrs={"valid_min": 1e-3}
    )
    whole(series_from_xarray(chl.where(chl > 1, -1).rename("marked"), Settings())[0])
    assert "valid_min" not in caplog.text
    whole(series_from_xarray(chl.copy(data=np.log10(chl)).rename("logged"), Settings())[0])
    assert "Many values of logged lie outside" in caplog.text
