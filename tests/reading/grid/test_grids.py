"""Geometry, levels, boxes and files that are aligned with a series."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from reading.samples import observations, read, saved, whole
from xdineof import InputError
from xdineof.reading import Grid, open_cycle, open_like, read_map, series_from_xarray
from xdineof.settings import Settings


def grid_of(lat, lon):
    return Grid.from_dataset(xr.Dataset(coords={"lat": lat, "lon": lon}), ("lon", "lat"))


def wrap(data, **settings):
    return series_from_xarray(data, Settings.parse(settings))[0]


@pytest.mark.parametrize("offset", [0, 1 / 24])
def test_a_global_grid_starts_at_one_column_in_any_convention(offset):
    east = offset + np.arange(4320) / 12
    grids = [
        grid_of([0, 1], np.float32(lon)) for lon in (east, east - 180, east[::-1] + 20, 180 - east)
    ]
    for grid in grids:
        assert grid.periodic and grid.matches(grids[0])
        assert_allclose(grid.longitude[0], east - 180, atol=1e-4)
    assert not grids[0].matches(grid_of([0, 1], east + 0.001))
    assert not grid_of([0, 1], east[:-1]).periodic


def test_regions_across_either_seam():
    assert_array_equal(grid_of([0], [0, 1, 358, 359]).longitude, [[-2, -1, 0, 1]])
    assert_array_equal(grid_of([0], [-180, -179, 178, 179]).longitude, [[178, 179, 180, 181]])
    assert grid_of([0], np.arange(0, 361, 30)).shape == (1, 13)
    with pytest.raises(InputError, match="occurs twice"):
        grid_of([0, 0, 1], [0, 1])


def test_areas():
    lat = np.arange(-87.5, 90, 5)
    areas = grid_of(lat, [0, 5, 10]).areas()
    assert_allclose(areas[:, 1], np.cos(np.radians(lat)) / np.cos(np.radians(lat)).mean())
    assert_array_equal(wrap(xr.DataArray(np.ones((4, 2, 3)))).grid.areas(), np.ones((2, 3)))


def curvilinear():
    data = observations().drop_vars(["lat", "lon"]).rename_dims(lat="a", lon="b")
    a, b = np.indices((5, 8))
    return data.assign_coords(
        lat=(("a", "b"), 60 + 0.5 * a + 0.05 * b), lon=(("a", "b"), 178 + 0.5 * b - 0.1 * a)
    )


def test_curvilinear_grids():
    data = curvilinear()
    turned = data.isel(a=slice(None, None, -1), b=slice(None, None, -1)).transpose("b", "a", "time")
    turned["lon"] = (turned.lon + 180) % 360 - 180
    series = wrap(turned)
    assert_array_equal(whole(series), data.sst)
    assert_allclose(series.grid.longitude, data.lon)
    assert series.grid.matches(wrap(data).grid)
    cosine = np.cos(np.radians(data.lat))
    assert_allclose(series.grid.areas(), cosine / cosine.mean(), rtol=0.02)
    assert_array_equal(whole(wrap(turned, bbox=(178.8, 60.5, -179.9, 61.3))), data.sst[:, 1:3, 2:5])


def test_projected_grids():
    data = observations().rename(lat="y", lon="x")
    data = data.assign_coords(y=("y", -2000.0 * np.arange(5), {"units": "m"}))
    data = data.assign_coords(x=("x", 3.0 * np.arange(8), {"units": "km"}))
    series = wrap(data.transpose("x", "y", "time"))
    assert series.grid.latitude is None
    assert_array_equal(series.grid.y_km, [-8, -6, -4, -2, 0])
    assert_array_equal(series.grid.x_km, data.x)
    assert_array_equal(whole(series), data.sst[:, ::-1])
    assert series.grid.matches(wrap(data.sortby("y")).grid)
    assert not series.grid.matches(wrap(data.assign_coords(x=data.x + 1)).grid)
    with pytest.raises(InputError, match="needs latitudes"):
        wrap(data, bbox=(0, 0, 1, 1))


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_stations(tmp_path, form):
    values = observations().sst.values[:, 0, :4]
    coords = {
        "lat": ("buoy", [5.0, 2, 3, 1]),
        "lon": ("buoy", [170.0, 179, 179, -175]),
        "label": ("buoy", ["a", "bé", "c", "d"]),
        "time": observations().time,
    }
    data = xr.Dataset({"level": (("time", "buoy"), values)}, coords)
    path = saved(data.isel(buoy=[2, 3, 0, 1]).transpose(), tmp_path / "a.nc", format=form)
    series = read(path)
    assert series.dims == ("buoy", "time") and series.grid.dims == ("buoy",)
    assert list(series.grid.coords.label.values) == ["c", "d", "a", "bé"]
    assert_array_equal(series.grid.longitude, [[170, 179, 179, 185]])
    assert_array_equal(whole(series)[:, 0], values)
    part = read(path, bbox=(175, 0, 190, 2.5))
    assert_array_equal(whole(part)[:, 0], values[:, [1, 3]])
    assert_array_equal(whole(part, open_like(f"{path}#level", part, {})), whole(part))
    bare = wrap(data.drop_vars(["lat", "lon", "label"]).rename(buoy="k"))
    assert_array_equal(whole(bare)[:, 0], values)


def test_a_stacked_grid_is_a_table_of_stations():
    data = observations()
    series = wrap(data.stack(point=("lat", "lon")))
    assert_array_equal(whole(series)[:, 0], data.sst.stack(point=("lon", "lat")))


def test_levels(tmp_path):
    data = observations()
    depth = xr.DataArray(np.float32([0.494025, 10, 20]), dims="depth")
    deep = xr.concat([data, data + 1, data + 2], depth).transpose("time", "depth", ...)
    deep["mask"] = (deep.lat < 10 + deep.depth / 10) & (deep.lon > 0)
    path = saved(deep, tmp_path / "a.nc")
    with pytest.raises(InputError, match=r"no level 5 of sst.*--level: 0.494025, 10, 20"):
        read(path, level=5)
    with pytest.raises(InputError, match="at level 20, not 10"):
        wrap(deep.isel(depth=2), level=10)
    assert_array_equal(whole(read(path, level=0.494025)), data.sst)
    series = read(path, level=10, mask=f"{path}#mask")
    assert_array_equal(whole(series), data.sst + 1)
    assert series.grid.coords.depth == 10 and series.domain.sum() == 16


def test_boxes():
    data = observations()
    for box in ((179, 10.5, -179.5, 11), (179, 10.5, 180.5, 11)):
        assert_array_equal(whole(wrap(data, bbox=box)), data.sst[:, 1:3, 2:6])
    assert wrap(data, bbox=(-180, -90, 180, 90)).shape == data.sst.shape
    with pytest.raises(InputError, match=r"no cell.*within 178 10 181.5 12"):
        wrap(data, bbox=(0, 0, 10, 10))
    with pytest.raises(InputError, match="SOUTH <= NORTH"):
        wrap(data, bbox=(0, 20, 10, 10))


def test_masks(tmp_path):
    data = observations()
    sea = data.sst[0].notnull().drop_vars("time")
    flipped = data.isel(lat=slice(None, None, -1))
    forms = {
        "turned": sea.isel(lon=slice(None, None, -1)).transpose().astype("i1"),
        "gaps": sea.where(sea).assign_coords(lon=sea.lon - 360),
        "bare": sea[::-1].drop_vars(["lat", "lon"]).rename(lat="m", lon="n"),
        "timed": sea.expand_dims(time=data.time),
        "bits": xr.where(sea, 9, 2).assign_attrs(
            flag_masks=[1, 2, 8], flag_meanings="water land ice"
        ),
    }
    for name, mask in forms.items():
        reference = f"{saved(mask.to_dataset(name='m_'), tmp_path / f'{name}#.nc')}#m_"
        assert_array_equal(wrap(flipped, mask=reference).domain, sea)
        assert_array_equal(
            wrap(flipped, mask=reference, bbox=(179, 11, 180, 12)).domain, sea[2:, 2:5]
        )


def test_masks_that_do_not_fit(tmp_path):
    data = observations()
    grid = wrap(data).grid
    path = saved(data.assign(none=data.sst[0].drop_vars("time") * 0), tmp_path / "a.nc")
    shifted = saved(data.assign_coords(lat=data.lat + 0.1), tmp_path / "b.nc")
    for reference, message in {
        f"{path}": "FILE#VARIABLE",
        f"{path}#nothing": "no variable 'nothing'",
        f"{path}#sst": "changes with time",
        f"{shifted}#sst": "at other positions",
        f"{tmp_path}/c.nc#sst": "does not exist",
    }.items():
        with pytest.raises(InputError, match=message):
            read_map(reference, grid, {})
    with pytest.raises(InputError, match="leaves no cell"):
        wrap(data, mask=f"{path}#none")


def test_cubes_are_aligned_by_value(tmp_path):
    data = observations()
    path = saved(data.isel(time=[5, 1, 2, 0, 3, 4], lat=slice(None, None, -1)), tmp_path / "a.zarr")
    series = wrap(data.isel(time=[1, 4], lon=slice(3, 6)))
    assert_array_equal(whole(series, open_like(f"{path}#sst", series, {})), whole(series))
    with pytest.raises(InputError, match="lacks some of the times"):
        open_like(f"{path}#sst", wrap(observations(7)), {})
    with pytest.raises(InputError, match="does not cover"):
        open_like(f"{path}#sst", wrap(observations(6, 6)), {})
    undated = saved(data.drop_vars("time"), tmp_path / "b.nc")
    assert_array_equal(whole(wrap(data), open_like(f"{undated}#sst", wrap(data), {})), data.sst)
    with pytest.raises(InputError, match="no dates to pair"):
        open_like(f"{undated}#sst", series, {})


def test_cycles(tmp_path):
    grid = wrap(observations()).grid

    def cycle(data):
        cube, phase = open_cycle(f"{saved(data, tmp_path / 'a.nc')}#sst", grid, {})
        return cube[0 : len(phase), 0:5, 0:8], phase

    year = observations(366)
    monthly = year.isel(time=slice(12)).assign_coords(time=np.arange(1, 13)).rename(time="month")
    values, phase = cycle(monthly.isel(month=slice(None, None, -1)))
    assert_array_equal(values, monthly.sst)
    assert_allclose(phase, (np.arange(12) + 0.5) / 12, atol=0.006)
    assert_allclose(cycle(year.groupby("time.dayofyear").first())[1], (np.arange(366) + 0.5) / 366)
    seasons = year.isel(time=slice(3)).assign_coords(
        time=np.array(["2000-10", "2001-01", "2001-04"], "M8[ns]")
    )
    values, phase = cycle(seasons)
    assert_array_equal(values, seasons.sst[[1, 2, 0]])
    assert_allclose(phase, [0, 90 / 365, 274 / 366])
    for wrong in (observations(400), observations(7).drop_vars("time")):
        with pytest.raises(InputError, match="not a seasonal cycle"):
            cycle(wrong)
