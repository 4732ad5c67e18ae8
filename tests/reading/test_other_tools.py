"""What other tools than CF declare of gaps, places and times."""

import json
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xdineof
from reading.exports import QUICK, UTM, cloudy, field, filled, observed, tiff
from xdineof.cli import main

DATA = cloudy(field())
TIMES = pd.DatetimeIndex([f"2017-{d} 10:{m}" for d in ("08-31", "09-01") for m in (10, 15, 30, 45)])


@pytest.mark.parametrize("attribute", ["nodata", "NoData_Value", "fill_value", "CodeMissingValue"])
def test_gaps_by_another_attribute(tmp_path, attribute):
    given = DATA.fillna(17).assign_attrs({attribute: 17})
    got = filled(given, tmp_path / "a.zarr")
    assert_array_equal(got, DATA)
    assert attribute not in got.attrs


def test_snap_may_say_that_its_value_is_unused(tmp_path):
    given = DATA.fillna(17).assign_attrs(no_data_value=17, no_data_value_used="false")
    assert_array_equal(filled(given, tmp_path / "a.zarr"), given)


def stack(shift):
    y, x = UTM.f - 30 * (np.arange(12) + shift), UTM.c + 30 * (np.arange(16) + shift)
    coords = {"time": DATA.time, "y": y, "x": x}
    return xr.DataArray(
        DATA.values, coords, name="v", attrs={"crs": "epsg:32633", "transform": UTM}
    )


@pytest.mark.parametrize("data", [stack(0), stack(0.5), stack(0).drop_vars(["x", "y"])])
def test_crs_and_transform_place_the_result(tmp_path, data):
    xdineof.fill(data, output=tmp_path / "a.tif", **QUICK)
    with rasterio.open(min((tmp_path / "a.tif").glob("*.tif"))) as file:
        assert file.crs.to_epsg() == 32633 and file.transform.almost_equals(UTM)


def test_a_cut_stack_keeps_its_coordinates_and_takes_a_plain_mask_and_covariate():
    data = stack(0).isel(x=slice(3, None))
    plain = xr.DataArray(field().values[..., 3:], data.coords, name="helper")
    result = xdineof.fill(data, mask=plain.x.broadcast_like(plain[0]) < 500_400, covariate=plain)
    assert_array_equal(result.x, data.x)
    assert_array_equal(result.v.notnull().all(["time", "y"]), data.x < 500_400)


@pytest.mark.parametrize("system", [rasterio.CRS.from_epsg(32634).to_wkt(), "EPSG:32634"])
def test_a_sidecar_overrules_the_reference_system(tmp_path, system):
    path = tiff(tmp_path / "in.tif", DATA)
    (tmp_path / "in.tif.aux.xml").write_text(f"<PAMDataset><SRS>{system}</SRS></PAMDataset>")
    wkt = filled(path, tmp_path / "a.zarr").crs.attrs["crs_wkt"]
    assert rasterio.CRS.from_wkt(wkt).to_epsg() == 32634


def test_terra_dates_the_bands(tmp_path):
    path, sidecar = tiff(tmp_path / "in.tif", DATA), tmp_path / "in.tif.aux.json"
    days = pd.Timestamp("2020-01-04") + pd.to_timedelta([0, 5, 10, 60, 65, 150, 155, 300], "D")
    dates = [f"{day.year}-{day.month}-{day.day}" for day in days]
    sidecar.write_text(json.dumps({"time": dates, "timestep": "days", "unit": ["K"] * 8}))
    got = filled(path, tmp_path / "a.zarr")
    assert_array_equal(got.time, days)
    assert got.units == "K"
    sidecar.write_text(json.dumps({"time": dates[1:]}))
    with pytest.raises(xdineof.InputError, match="7 entries for 8 bands"):
        xdineof.fill(path)


def test_scanning_angles_take_a_box_and_points(tmp_path):
    mapping = {
        "grid_mapping_name": "geostationary",
        "perspective_point_height": 35786023.0,
        "semi_major_axis": 6378137.0,
        "semi_minor_axis": 6356752.31414,
        "latitude_of_projection_origin": 0.0,
        "longitude_of_projection_origin": -75.0,
        "sweep_angle_axis": "x",
    }
    coords = {
        "time": DATA.time,
        "y": ("y", 0.00056 * (5.5 - np.arange(12)), {"units": "rad"}),
        "x": ("x", 0.00056 * (np.arange(16) - 7.5), {"units": "rad"}),
        "projection": ((), 0, mapping),
    }
    data = xr.DataArray(field().values, coords, ("time", "y", "x"), "v")
    got = filled(data, store := tmp_path / "a.zarr", bbox=(-75.72, -0.54, -74.28, 0.54))
    assert_array_equal(got, data[:, 3:9, 4:12])
    values = xr.open_zarr(store).v[:, 2, 4].values
    points = pd.DataFrame({"time": DATA.time, "lat": 0.09, "lon": -74.91, "v": values})
    points.to_csv(tmp_path / "p.csv", index=False)
    assert xdineof.validate(store, tmp_path / "p.csv")["scores"]["all"]["rmse"] < 1e-5


def monthly_means():
    edges = pd.date_range("2000-01-01", periods=9, freq="MS")
    data = DATA.assign_coords(time=("time", edges[1:], {"bounds": "ends"})).to_dataset()
    data.time.encoding["units"] = "days since 2000-01-01"
    return data.assign(ends=(("time", "side"), np.stack([edges[:-1], edges[1:]], 1)))


@pytest.mark.parametrize("in_file", [False, True])
def test_a_mean_that_is_stamped_at_its_end_counts_as_its_own_month(tmp_path, in_file):
    monthly_means().to_netcdf(path := tmp_path / "in.nc")
    time = xdineof.fill(path if in_file else monthly_means(), **QUICK).time
    assert_array_equal(time.dt.month, np.arange(1, 9))


def test_a_store_of_earlier_rules_goes_on_as_it_began(tmp_path):
    data = monthly_means()
    data["v"] = data.v.fillna(17).assign_attrs(nodata=17)
    with mock.patch("xdineof.reading.compatibility.RULES", 3):
        filled(data.isel(time=slice(6)), store := tmp_path / "a.zarr")
    assert xdineof.update(data, output=store)["images"]["v"] == {
        "new": 2,
        "late": 0,
        "corrected": 0,
    }
    assert_array_equal(observed(store), data.v)
    assert_array_equal(observed(store).time, data.time)


@pytest.mark.parametrize(
    ("units", "step", "first"),
    [
        ("second", 3600, 0),
        ("hours since the start", 1, 0),
        ("hours since 2020-01-01 00:00:00 CET", 1, np.datetime64("2019-12-31T23")),
        ("minutes since 2020-01-01 JST", 60, np.datetime64("2019-12-31T15")),
    ],
)
def test_units_of_time_count_without_a_plain_date(units, step, first):
    data = DATA.assign_coords(time=("time", step * np.arange(8.0), {"units": units}))
    result = xdineof.fill(data, max_gap="6h", **QUICK)
    assert result.v.notnull().all() and result.time[0] == first


@pytest.mark.parametrize(
    "fields",
    [
        {"DATE": "%Y%m%d", "HOUR": "%H", "MIN": "%M"},
        {"year": "%Y", "month": "%m", "day": "%d", "hhmm": "%H%M"},
        {"yr": "%Y", "doy": "%j", "hhmmss": "%H%M%S"},
        {"t": "%Y%m%d%H%M"},
    ],
)
def test_dates_and_hours_as_plain_numbers(fields):
    data = DATA.drop_vars("time").rename(time="t").to_dataset()
    numbers = {name: ("t", np.array(TIMES.strftime(form), int)) for name, form in fields.items()}
    assert_array_equal(xdineof.fill(data.assign(numbers), **QUICK).t, TIMES)


@pytest.mark.parametrize("lazy", [False, True])
def test_final_and_latest_era5_images_are_joined(tmp_path, lazy, caplog):
    final = DATA.time < DATA.time[5]
    data = xr.concat([DATA.where(final), DATA.where(~final)], pd.Index([1, 5], name="expver"))
    data.to_netcdf(path := tmp_path / "in.nc")
    assert_array_equal(filled(data.chunk() if lazy else path, tmp_path / "a.zarr"), DATA)
    assert not caplog.text
    assert filled(path, tmp_path / "b.zarr", level=1)[5:].isnull().all()
    assert "--level leaves out the images" in caplog.text


def labelled(data):
    days = data.time.dt.day.values
    return data.assign_coords(
        orbit=("time", 100 + days),
        platform=("time", ["Aqua" * (1 + day // 8) for day in days]),
        sensed=data.time + np.timedelta64(3, "h"),
    )


def assert_labelled(result, data):
    for name in ("orbit", "platform", "sensed"):
        assert (
            result.v[name].sel(time=data.time).values.tolist()
            == data[name].astype(result[name].dtype).values.tolist()
        )


@pytest.mark.parametrize("output", [None, "a.zarr", "a.nc"])
def test_coordinates_along_time_reach_the_result(tmp_path, output):
    for number in range(8):
        labelled(DATA[[number]]).to_netcdf(tmp_path / f"in{7 - number}.nc")
    result = xdineof.fill(tmp_path / "in*.nc", output=output and tmp_path / output, **QUICK)
    assert_labelled(result, labelled(DATA))
    assert result.orbit.dtype.kind == "i"


def test_they_follow_updates_and_refits(tmp_path):
    data, store = labelled(cloudy(field(images=11))), tmp_path / "a.zarr"
    filled(data[[0, 1, 2, 4, 5, 6]], store)
    xdineof.update(data[[3, 7, 8]], output=store)
    assert_labelled(xr.open_zarr(store), data[:9])
    xdineof.update(data[10:].reset_coords(drop=True), output=store)
    xdineof.refit(store, step="1d")
    result = xr.open_zarr(store)
    assert_labelled(result, data[:9])
    assert result.orbit[9:].isnull().all() and result.sensed[9:].isnull().all()
    assert xdineof.average(store).v.shape == (11,)
    assert xdineof.ensemble(store, members=2).v.shape[:2] == (2, 11)


@pytest.mark.parametrize(("ours", "theirs"), [("u_err", "v_err"), ("erru", "errv"), ("A", "B")])
def test_each_variable_takes_its_own_errors(tmp_path, ours, theirs):
    ones = xr.ones_like(DATA)
    data = xr.Dataset({"u": DATA, "v": -DATA, ours: 0.1 * ones, theirs: 0.7 * ones})
    if ours == "A":
        data.u.attrs, data.v.attrs = {"ancillary_variables": "A"}, {"ancillary_variables": "B"}
    filled(data.isel(time=slice(6)), store := tmp_path / "a.zarr", var=["u", "v"], error_var=ours)
    xdineof.update(data, output=store)
    for name, error in (("u_error", 0.1), ("v_error", 0.7)):
        assert_allclose(observed(store, name).mean(["lat", "lon"]), [error] * 8, rtol=1e-5)


def test_an_error_may_be_shared_but_not_borrowed(tmp_path, caplog):
    data = xr.Dataset({"u": DATA, "v": -DATA, "u_err": DATA / 100, "gdop": DATA / 50})
    filled(data, tmp_path / "a.zarr", var=["u", "v"], error_var="gdop")
    assert_array_equal(observed(tmp_path / "a.zarr", "v_error"), data.gdop)
    filled(data, tmp_path / "b.zarr", var=["u", "v"], error_var="u_err")
    assert "v is weighed by none" in caplog.text


def test_plan_says_what_it_understood(tmp_path, capsys):
    packing = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 20, "_FillValue": -999}
    data = DATA.rename("sst").assign_attrs(units="degC", long_name="a\x1b[2Jb").to_dataset()
    data["qc"] = xr.zeros_like(DATA, "i1")
    data.drop_isel(time=[3, 4]).to_netcdf(path := tmp_path / "in.nc", encoding={"sst": packing})
    assert main(["plan", str(path), "--keep-where", "qc < 2"]) == 0
    printed = capsys.readouterr().out
    for words in (
        *("sst (a [2Jb)", "degC", "int16 times 0.01 plus 20", "stored as -999", "where qc < 2"),
        "6 from 2020-04-01 to 2020-04-08, usually 1 day and at most 3 days apart",
        *("latitudes 35 to 37.75", "-1.8 to inf"),
    ):
        assert words in printed
