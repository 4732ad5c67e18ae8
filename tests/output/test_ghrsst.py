import netCDF4
import numpy as np
import pytest
import xarray as xr

from cf_checker import DIMENSION_ORDER, complaints
from output_samples import LAYOUTS, fill, saved, sea
from xdineof.commands import pipeline
from xdineof.errors import InputError
from xdineof.output import ghrsst


def l4(data, folder) -> xr.Dataset:
    folder.mkdir(exist_ok=True)
    assert fill(saved(data, folder), folder / "l4.nc", "--ghrsst") == 0
    return xr.load_dataset(folder / "l4.nc")


def described(data, **attrs):
    return data.assign(sst=data.sst.drop_attrs(deep=False).assign_attrs(attrs))


@pytest.mark.parametrize(
    ("units", "factor", "shift"), [("degree Celsius", 1, 0), ("K", 1, 273.15), ("degF", 1.8, 32)]
)
@pytest.mark.slow
def test_values_are_the_fill_in_kelvin(units, factor, shift, tmp_path):
    file = l4(described(sea().astype("f8") * factor + shift, units=units), tmp_path)
    assert fill(tmp_path / "input.nc", tmp_path / "out.zarr") == 0
    store = xr.open_zarr(tmp_path / "out.zarr", chunks=None)
    np.testing.assert_allclose(file.analysed_sst, (store.sst - shift) / factor + 273.15, atol=6e-4)
    np.testing.assert_allclose(file.analysis_error, store.sst_error / factor, atol=6e-4)
    assert file.analysis_error.noise_std == pytest.approx(store.sst_error.noise_std / factor)
    np.testing.assert_array_equal(file.mask, np.where(store.sst.isnull(), 2, 1))
    np.testing.assert_array_equal(file.analysed_sst_flag, store.sst_flag)
    np.testing.assert_array_equal(file.time, store.time)
    assert file.time_coverage_end == "20200412T000000Z"
    assert not complaints(tmp_path / "l4.nc")


def test_the_layout_is_that_of_a_real_l4_file(shared_data, tmp_path):
    l4(sea(), tmp_path)
    (sample,) = (shared_data / "formats/ghrsst").glob("*L4*.nc")
    with netCDF4.Dataset(sample) as theirs, netCDF4.Dataset(tmp_path / "l4.nc") as ours:
        for name in ("time", "lat", "lon", "analysed_sst", "analysis_error", "mask"):
            assert ours[name].dtype == theirs[name].dtype
            assert ours[name].dimensions == theirs[name].dimensions
        for key in ("units", "add_offset", "scale_factor", "_FillValue", "valid_min", "valid_max"):
            assert ours["analysed_sst"].getncattr(key) == theirs["analysed_sst"].getncattr(key)
        assert ours["mask"].flag_meanings == theirs["mask"].flag_meanings


def test_any_order_of_the_input_gives_one_file(tmp_path):
    turned = l4(LAYOUTS["turned"](sea()), tmp_path / "turned")
    xr.testing.assert_allclose(turned, l4(sea(), tmp_path / "plain"), atol=2e-3, rtol=0)


def test_two_dimensional_coordinates(tmp_path):
    data = LAYOUTS["curvilinear"](sea())
    file = l4(data, tmp_path)
    assert file.analysed_sst.dims == ("time", "nj", "ni")
    np.testing.assert_allclose(file.lat, data.lat, atol=1e-5)
    assert set(complaints(tmp_path / "l4.nc")) <= {DIMENSION_ORDER}


@pytest.mark.parametrize(("first", "step", "west"), [(10, 20, -170), (200, 1, -160), (170, 1, 170)])
def test_longitudes_rise_and_keep_their_values(first, step, west, tmp_path):
    data = sea().assign_coords(lon=first + step * np.arange(18.0))
    file = l4(data, tmp_path)
    np.testing.assert_array_equal(file.lon, west + step * np.arange(18))
    seen = data.sst.sel(lon=file.lon.values % 360).values
    assert np.nanmean(abs(file.analysed_sst.values - 273.15 - seen)) < 0.25


@pytest.mark.parametrize("start", ["1890-01-01", "2060-01-01", "2020-01-01T00:00:00.250"])
def test_times_that_32_bit_seconds_cannot_hold(start, tmp_path):
    times = np.datetime64(start, "ns") + np.arange(12) * np.timedelta64(1, "D")
    stored = l4(sea().assign_coords(time=times), tmp_path).time.values
    assert abs(stored - times).max() < np.timedelta64(1, "us")


@pytest.mark.parametrize(
    ("change", "flags", "message"),
    [
        (lambda d: described(d, units="mg m-3"), [], "is in 'mg m-3'"),
        (described, [], "has no units"),
        (lambda d: described(d, units="degC", long_name="SST anomaly"), [], "is an anomaly"),
        (lambda d: described(d, units="degC", standard_name="air_temperature"), [], "water"),
        (lambda d: described(d, units="K"), [], "265.38 to 330.92 K"),
        (lambda d: d.assign(other=d.sst), ["--var", "sst", "--var", "other"], "one variable"),
        (lambda d: d, ["--log"], "leave out --log"),
        (lambda d: d, ["--keep-observed"], "would not stay exact"),
        (lambda d: d, ["--write-scales"], "leave out --write-scales"),
        (lambda d: d.drop_vars("time"), [], "needs dates"),
        (LAYOUTS["360_day"], [], "Gregorian"),
        (LAYOUTS["stations"], [], "needs a grid"),
        (LAYOUTS["projected"], [], "latitudes and longitudes"),
    ],
)
def test_unsuitable_input_is_refused_at_once(change, flags, message, tmp_path, capsys, monkeypatch):
    monkeypatch.delattr(pipeline, "analyse")
    assert fill(saved(change(sea()), tmp_path), tmp_path / "l4.nc", "--ghrsst", *flags) == 2
    assert message in capsys.readouterr().err


def test_an_analysis_out_of_range_is_not_published(tmp_path, capsys):
    data = sea()
    data.sst[1] += 60  # An image that the early look passes over.
    assert fill(saved(data, tmp_path), tmp_path / "l4.nc", "--ghrsst") == 2
    assert "analysed_sst reaches" in capsys.readouterr().err
    assert not (tmp_path / "l4.nc").exists()


def test_packing_uses_its_whole_range_and_no_more():
    low, high = ghrsst.SST.limits
    assert ghrsst.SST.pack(np.array([low, high, np.nan])).tolist() == [-32767, 32767, -32768]
    for value in (low - 0.001, high + 0.001, np.inf):
        with pytest.raises(InputError):
            ghrsst.SST.pack(np.array([value]))
