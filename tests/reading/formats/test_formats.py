"""Files as providers ship them."""

import logging
import shutil

import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from reading.samples import labels, read, whole
from xdineof import InputError
from xdineof.reading import check_values, open_like, open_series, read_map
from xdineof.settings import Settings, Variable

MUR = "ghrsst/20181231090000-JPL-L4_GHRSST-SSTfnd-MUR25-GLOB-v02.0-fv04.2.nc"


@pytest.fixture
def formats(shared_data):
    return shared_data / "formats"


def by_xarray(path, name):
    with xr.open_dataset(path, decode_times=False) as dataset:
        return dataset[name].load()


def test_nasa_l3m(formats):
    series = read(formats / "nasa-l3m")
    assert series.name == "chlor_a"
    assert labels(series) == ["2003-11-01T10:16:44.500"]
    assert series.grid.periodic and series.grid.latitude[0, 0] < -89.9
    expected = by_xarray(series.sources[0], "chlor_a").values[::-1]
    expected[(expected < np.float32(0.001)) | (expected > 100)] = np.nan
    assert_array_equal(whole(series)[0], expected, strict=True)


def test_erddap(formats):
    daily = read(formats / "erddap/erdMWchla1day.nc")
    assert labels(daily) == ["2021-12-05T12:00"]
    assert daily.dims == ("time", "latitude", "longitude") and daily.grid.coords.altitude == 0
    assert_array_equal(whole(daily), by_xarray(daily.sources[0], "chlorophyll")[:, 0])

    monthly = read(formats / "erddap/occci_chlor_a_monthly.nc")
    values = whole(monthly)
    assert labels(monthly)[::299] == ["1998-01-01", "2022-12-01"]
    assert np.isnan(values).all((1, 2)).any()
    assert_allclose(monthly.grid.longitude[0, 0], 201.604166667 - 360)
    assert_array_equal(values, by_xarray(monthly.sources[0], "chlor_a")[:, ::-1])


def test_ghrsst_l4(formats):
    path = formats / MUR
    series = read(path, mask=f"{path}#mask", error_var="analysis_error")
    flags = by_xarray(path, "mask").values.astype(int)
    open_water = flags & (2 | 8) == 0
    assert series.name == "analysed_sst" and labels(series) == ["2018-12-31T09:00"]
    assert_array_equal(series.domain, flags[0] & 2 == 0)
    assert 0.6 < series.domain.mean() < 0.72 and (flags & 8).any()
    expected = by_xarray(path, "analysed_sst").where(open_water).values
    assert_array_equal(whole(series), expected, strict=True)
    errors = by_xarray(path, "analysis_error")
    assert_array_equal(
        whole(series, series.errors), errors.where(np.isfinite(expected) & (errors > 0))
    )


def test_a_box_across_the_date_line_with_a_global_mask(formats):
    path = formats / MUR
    series = read(path, bbox=(170, -20, -175, -10), mask=f"{path}#mask")
    assert series.shape == (1, 40, 60) and not series.grid.periodic
    assert_array_equal(series.grid.longitude[0], 170.125 + np.arange(60) / 4)
    expected = by_xarray(path, "analysed_sst").roll(lon=40)[:, 280:320, :60]
    assert_array_equal(whole(series), expected)
    assert_array_equal(series.domain, np.isfinite(expected[0]))


@pytest.fixture
def l3s(formats, tmp_path):
    path = shutil.copyfile(formats / "ghrsst/ABOM-L3S_header_2x2.nc", tmp_path / "l3s.nc")
    with netCDF4.Dataset(path, "a") as file:
        file["lat"][:], file["lon"][:], file["time"][:] = [-30, -31], [150, 151], 86400
        file["sea_surface_temperature"][0] = [[290, 291], [292, 293]]
        file["quality_level"][0] = [[5, 4], [3, 5]]
        file["l2p_flags"][0] = [[0, 1], [0, 4]]
        file["sses_bias"][0] = [[0.1, -0.2], [0, 0]]
        file["sses_standard_deviation"][0] = [[0.3, 0.6], [0.5, 0.5]]
    return path


def test_ghrsst_l3s(l3s, caplog):
    caplog.set_level(logging.INFO)
    nan = np.nan
    assert_allclose(whole(read(l3s))[0], [[nan, nan], [290, 291]], atol=0.006)
    assert "quality_level is 4 or more" in caplog.text
    assert_allclose(whole(read(l3s, min_quality=3))[0], [[292, nan], [290, 291]], atol=0.006)
    series = read(l3s, sses_bias=True, sses_error=True)
    assert_allclose(whole(series)[0], [[nan, nan], [289.9, 291.2]], atol=0.01)
    assert_allclose(whole(series, series.errors)[0], [[nan, nan], [0.3, 0.6]], atol=0.003)


def test_the_bare_l3s_header_has_no_values(formats):
    series = read(formats / "ghrsst/ABOM-L3S_header_2x2.nc")
    assert series.name == "sea_surface_temperature" and labels(series)[0].startswith("2016-09-19")
    assert np.isnan(whole(series)).all()


def test_radar_pair(formats):
    folder = formats / "radar-uv"
    with pytest.raises(InputError, match=r": u, v; choose with --var"):
        read(folder)
    variables = [{"name": name, "error_var": f"{name}_err"} for name in "uv"]
    for series in open_series([str(folder)], Settings.parse({"variables": variables})):
        assert labels(series) == ["2019-01-01", *(f"2019-01-01T{h:02}:00" for h in range(1, 24))]
        assert series.attrs["grid_mapping"] == "crs" and series.grid.coords.crs.epsg_code
        cube, error_cube = whole(series), whole(series, series.errors)
        for t, path in list(enumerate(sorted(folder.iterdir())))[::6]:
            values = by_xarray(path, series.name)[0, 0]
            errors = by_xarray(path, f"{series.name}_err")[0, 0]
            valid = abs(values) <= 300
            assert_array_equal(cube[t], values.where(valid))
            expected = errors.where(valid & (errors > 0) & (errors <= 1))
            assert_array_equal(error_cube[t], expected)


def test_seviri(formats):
    folder = formats / "seviri"
    with pytest.raises(InputError, match="RHOW6, RHOW8, SPM, TUR;"):
        read(folder)
    series = read(folder, var="TUR")
    grid = series.grid
    assert labels(series) == ["2017-08-06T07:00", "2017-08-06T07:15", "2017-08-06T07:30"]
    assert (np.diff(grid.latitude, axis=0) > 0).all() and (np.diff(grid.longitude) > 0).all()
    cells = np.ix_(grid.rows, grid.columns)
    for t, path in enumerate(sorted(folder.iterdir())):
        assert_array_equal(whole(series)[t], by_xarray(path, "TUR").values[cells])
        assert_array_equal(grid.latitude, by_xarray(path, "lat").values[cells])
    part = read(folder, var="TUR", bbox=(1, 51, 3, 52))
    assert part.shape[2] < 100
    like = open_like(f"{folder}#TUR", part, {})
    assert_array_equal(whole(part, like), whole(part))


def test_character_time(formats):
    series = read(formats / "character-time")
    assert labels(series) == [f"2007-{month:02}-01" for month in range(6, 11)]
    expected = by_xarray(series.sources[0], "chlor_a").sortby("lat")
    assert_array_equal(whole(series), expected)


def test_undeclared_default_fill(formats):
    series = read(formats / "undeclared-fill")
    expected = by_xarray(series.sources[0], "sst_anomaly")
    assert expected.max() > 9e36
    assert_array_equal(whole(series), expected.where(expected < 1e30))
    assert [label[:7] for label in labels(series)] == [f"{y}-03" for y in range(1982, 2023)]


def test_classic_mask_and_validation_points(shared_data):
    folder = shared_data / "classic"
    series = read(folder / "alboran.nc")
    mask = read_map(f"{folder}/alboran.nc#mask", series.grid, {})
    assert_array_equal(mask, by_xarray(folder / "alboran.nc", "mask"))
    points = whole(series, open_like(f"{folder}/validation.nc#validation", series, {})) > 0
    assert points.sum() == 3586 and np.isfinite(whole(series)[points]).all()
    part = read(folder / "alboran.nc", start="2017-05-16", bbox=(-4, 35.5, -2, 36.5))
    _, rows, columns = part.grid.subgrid
    like = whole(part, open_like(f"{folder}/validation.nc#validation", part, {}))
    assert_array_equal(like > 0, points[2:][:, rows][:, :, columns])


def test_the_cases_read_as_xarray_does_and_raise_no_false_alarm(shared_data, caplog):
    paths = sorted(shared_data.glob("cases/*/input.nc"))
    assert len(paths) == 6
    for path in paths:
        series = read(path)
        expected = by_xarray(path, series.name).values[:, series.grid.rows]
        assert_array_equal(whole(series), expected, strict=True)
        v = expected[np.isfinite(expected)].astype(float)
        counts = (v == v.min()).sum(), (v == v.max()).sum(), v.size
        caplog.clear()
        check_values(
            "x", v.min(), v.max(), *counts, v.mean(), v.std(), Variable(name="x"), series.attrs
        )
        assert ("--log" in caplog.text) == (series.name == "chlor_a")
