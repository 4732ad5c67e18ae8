"""However the observations were saved, the stages get the same cube, times and geometry."""

import gzip
import pickle

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from reading.samples import FIRST_DAY, observations, read, saved, split, whole
from xdineof.reading import series_from_xarray
from xdineof.settings import Settings


def western(data):
    return data.assign_coords(lon=data.lon.copy(data=(data.lon + 180) % 360 - 180)).sortby("lon")


def meshed(data):
    lat, lon = xr.broadcast(data.lat, data.lon)
    data = data.drop_vars(["lat", "lon"]).rename_dims(lat="a", lon="b")
    return data.assign(
        north=(("a", "b"), lat.values, {"units": "degrees North"}),
        east=(("a", "b"), lon.values, {"units": "degrees East"}),
    )


def with_time(data, values, **attrs):
    return data.assign_coords(time=("time", values, attrs))


RESHAPED = {
    "as is": lambda d: d,
    "descending": lambda d: d.isel(lat=slice(None, None, -1), lon=slice(None, None, -1)),
    "time last": lambda d: d.transpose("lon", "lat", "time"),
    "time in the middle": lambda d: d.transpose("lat", "time", "lon"),
    "other names": lambda d: d.rename(time="a", lat="b", lon="c").transpose("c", "a", "b"),
    "western longitudes": western,
    "jump at the date line": lambda d: western(d).roll(lon=4, roll_coords=True),
    "unsorted": lambda d: d.isel(time=[3, 0, 5, 1, 4, 2]),
    "singleton levels": lambda d: d.expand_dims(depth=[0.5], axis=1).expand_dims("extra"),
    "2-D coordinates": meshed,
    "2-D coordinates turned": lambda d: meshed(western(d)).transpose("b", "time", "a"),
    "character time": lambda d: with_time(d, d.time.values.astype("M8[s]").astype("S19")),
    "text time": lambda d: with_time(d, d.time.dt.strftime("%Y%m%dT%H%MZ").values),
    "hours since year 1": lambda d: with_time(
        d, 17698224.0 + 24 * np.arange(6), units="hours since 1-1-1 00:00:0.0"
    ),
    "time zone": lambda d: with_time(d, np.arange(6), units="days since 2020-01-01 02:00 +02:00"),
    "time beside its dimension": lambda d: d.rename_dims(time="n").reset_coords(
        drop=False, names=[]
    ),
    "infinity": lambda d: d.fillna(np.inf),
    "default fill": lambda d: d.fillna(np.float32(9.96921e36)),
    "missing_value": lambda d: d.assign(sst=d.sst.fillna(-1).assign_attrs(missing_value=-1.0)),
    "valid_range": lambda d: d.assign(sst=d.sst.fillna(77).assign_attrs(valid_range=[0.0, 40.0])),
    "valid_min": lambda d: d.assign(sst=d.sst.fillna(-7).assign_attrs(valid_min=0.0)),
    "valid_max": lambda d: d.assign(sst=d.sst.fillna(77).assign_attrs(valid_max=40.0)),
}
FORMATS = {
    "NetCDF-3": ("a.nc", {"format": "NETCDF3_CLASSIC"}),
    "NetCDF-4": ("a.nc", {}),
    "Zarr 2": ("a.zarr", {"zarr_format": 2}),
    "Zarr 3": ("a.zarr", {"zarr_format": 3}),
}


def assert_canonical(series):
    expected = observations()
    values = whole(series)
    assert_array_equal(values, expected.sst)
    assert_array_equal(series.time.days, FIRST_DAY + np.arange(6))
    assert_array_equal(series.time.values, expected.time)
    assert_array_equal(series.grid.latitude, expected.lat.values[:, None], strict=True)
    assert_array_equal(series.grid.longitude, expected.lon.values[None], strict=True)
    assert series.attrs == {"units": "degC"}
    assert values.dtype == series.dtype
    part = pickle.loads(pickle.dumps(series.values))[1:4, 2:5, 3:7]
    assert_array_equal(part, expected.sst[1:4, 2:5, 3:7])
    assert series.lazy or (part.flags.c_contiguous and part.flags.writeable)


@pytest.mark.filterwarnings("ignore:The data type")
@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("change", RESHAPED)
def test_every_layout_in_every_format(tmp_path, change, form):
    name, options = FORMATS[form]
    assert_canonical(read(saved(RESHAPED[change](observations()), tmp_path / name, **options)))


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize("change", RESHAPED)
def test_every_layout_in_memory(change, chunked):
    data = RESHAPED[change](observations())
    before = data.copy(deep=True)
    (series,) = series_from_xarray(data.chunk(2) if chunked else data, Settings())
    assert series.lazy == chunked
    assert_canonical(series)
    xr.testing.assert_identical(data, before)


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF4_CLASSIC"])
def test_unlimited_time(tmp_path, form):
    data = observations()
    assert_canonical(read(saved(data, tmp_path / "a.nc", format=form, unlimited_dims=["time"])))


def test_files_that_each_differ(tmp_path):
    data = observations()
    changes = ["descending", "time last", "western longitudes", "2-D coordinates", "as is"]
    for t, change in enumerate([*changes, "singleton levels"]):
        packing = {
            "dtype": "i2",
            "scale_factor": 0.25 / 2**t,
            "add_offset": t,
            "_FillValue": -t - 9,
        }
        image = RESHAPED[change](data.isel(time=[t]))
        saved(image, tmp_path / f"été {t % 2}" / f"mer {9 - t}.nc", encoding={"sst": packing})
    assert_canonical(read(tmp_path))


def test_files_globs_and_folders_in_any_order(tmp_path):
    folder = split(observations(), tmp_path / "mes données [1]")
    (folder / "notes.txt").write_text("downloaded today")
    (folder / "._image0.nc").write_text("left by another system")
    files = sorted(folder.glob("image*.nc"))
    for inputs in (
        [folder],
        files[::-1],
        [folder / "*"],
        [tmp_path / "**/*.nc"],
        [folder, files[2]],
    ):
        series = read(*inputs)
        assert_canonical(series)
        assert series.sources == tuple(map(str, files))


@pytest.mark.parametrize("origin", ["scalar", "coverage", "name", "copied coverage"])
def test_images_without_a_time_axis(tmp_path, origin):
    data = observations()
    for t, time in enumerate(data.time.values.astype("M8[h]")):
        image, name = data.isel(time=t, drop=origin != "scalar"), f"{5 - t}.nc"
        if "coverage" in origin:
            middle = time if origin == "coverage" else np.datetime64("2020-01-03T00")
            image.attrs = {
                "time_coverage_start": f"{middle - np.timedelta64(7, 'h')}:00Z",
                "time_coverage_end": f"{middle + np.timedelta64(7, 'h')}",
            }
        if origin in ("name", "copied coverage"):
            name = f"sst_{time.astype('M8[D]')}_v2.nc"
        saved(image, tmp_path / name)
    series = read(tmp_path)
    assert_canonical(series)
    assert series.dims == ("time", "lat", "lon")


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_gzipped_files(tmp_path, form):
    plain = saved(observations(), tmp_path / "a.nc", format=form)
    (tmp_path / "b.nc.gz").write_bytes(gzip.compress(plain.read_bytes()))
    plain.unlink()
    assert_canonical(read(tmp_path))


def test_interleaved_stores_and_files(tmp_path):
    saved(observations().isel(time=[4, 0, 2]), tmp_path / "even.zarr")
    saved(observations().isel(time=[1, 3, 5]), tmp_path / "odd.nc")
    assert_canonical(read(tmp_path))


def test_the_grid_maps_back_to_the_input(tmp_path):
    data = western(observations()).isel(lat=slice(None, None, -1)).transpose("lon", "time", "lat")
    series = read(saved(data.expand_dims(depth=[2.0]), tmp_path / "a.nc"))
    grid = series.grid
    assert (series.dims, grid.dims) == (("lon", "time", "lat"), ("lat", "lon"))
    assert_array_equal(grid.coords.lon, data.lon)
    assert grid.coords.depth.shape == () and grid.coords.depth == 2
    back = data.sst.isel(lat=grid.rows, lon=grid.columns).transpose("time", "lat", "lon")
    assert_array_equal(whole(series), back)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.data())
def test_any_region_of_any_permutation(draw):
    data = observations(7, 4, 40)
    shuffled = data.isel({d: draw.draw(st.permutations(range(n))) for d, n in data.sizes.items()})
    shuffled = shuffled.transpose(*draw.draw(st.permutations(list(data.sizes))))
    (series,) = series_from_xarray(shuffled, Settings())
    bounds = [st.lists(st.integers(0, n), min_size=2, max_size=2) for n in series.shape]
    region = tuple(slice(*sorted(draw.draw(pair))) for pair in bounds)
    assert_array_equal(series.values[region], data.sst.values[region], strict=True)
