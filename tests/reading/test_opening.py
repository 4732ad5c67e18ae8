"""Choosing variables, bad files, stamps and the cost of a series."""

import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import dask
import netCDF4
import numpy as np
import pytest
import xarray as xr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from reading.samples import observations, read, saved, split, whole
from xdineof import InputError
from xdineof.reading import open_series, series_from_xarray
from xdineof.settings import Settings


def test_ancillaries_are_not_candidates(tmp_path):
    data = observations()
    for name in ("sst_error", "landmask", "sst_flag", "qual_sst", "sst_count"):
        data[name] = data.sst
    data["bathymetry"] = data.sst[0].drop_vars("time")
    assert read(saved(data, tmp_path / "a.nc")).name == "sst"
    with pytest.raises(InputError, match="chl, sst; choose with --var"):
        read(saved(data.assign(chl=data.sst), tmp_path / "b.nc"))
    with pytest.raises(InputError, match=r"no variable 'SST' .*did you mean 'sst'"):
        read(tmp_path / "a.nc", var="SST")


def test_variables_in_different_files(tmp_path):
    sst, chl = observations(), observations(4, 3, 2).rename(sst="chl")
    split(sst, tmp_path / "sst")
    saved(chl, tmp_path / "chl.zarr")
    own = [{"name": "chl", "inputs": str(tmp_path / "chl.zarr")}, {"name": "sst"}]
    for found in (
        open_series([str(tmp_path)], Settings(var=("chl", "sst"))),
        open_series([str(tmp_path / "sst")], Settings.parse({"variables": own})),
        series_from_xarray(sst, Settings.parse({"variables": own})),
    ):
        assert [series.name for series in found] == ["chl", "sst"]
        assert_array_equal(whole(found[0]), chl.chl)
        assert_array_equal(whole(found[1]), sst.sst)


def test_results_work_folders_and_masks_in_a_folder_are_passed_over(tmp_path):
    data = observations()
    split(data, tmp_path)
    for name in ("filled.nc", "filled.zarr"):
        saved(data.assign_attrs(xdineof_version="1"), tmp_path / name)
    saved(data, tmp_path / "filled.zarr.work" / "staged.zarr")
    mask = saved(data.sst[0].drop_vars("time").to_dataset(name="sea"), tmp_path / "sea.nc")
    assert len(read(tmp_path, mask=f"{mask}#sea").sources) == 6
    assert_array_equal(whole(read(tmp_path / "filled.zarr")), data.sst)


def test_nothing_to_read(tmp_path):
    for inputs, message in [
        ([tmp_path / "a.nc"], "a.nc does not exist"),
        ([tmp_path], "no NetCDF file or Zarr store"),
        ([tmp_path / "*.nc"], "no NetCDF file or Zarr store"),
        (["x" * 5000], "cannot be opened"),
        ([], "no input was given"),
    ]:
        with pytest.raises(InputError, match=message):
            read(*inputs)
    with pytest.raises(InputError, match="give an xarray"):
        series_from_xarray(np.ones((3, 3, 3)), Settings())
    with pytest.raises(InputError, match="0 is not a text"):
        series_from_xarray(xr.Dataset({0: observations().sst}), Settings())


def cut(image, path, **options):
    path.write_bytes(saved(image, path, **options).read_bytes()[:-40])


SPOILERS = {
    "is empty": lambda d, path: path.write_bytes(b""),
    "a web page": lambda d, path: path.write_text("<html>Please log in</html>"),
    "is damaged": cut,
    "is truncated": lambda d, path: cut(d, path, format="NETCDF3_CLASSIC"),
    "5 x 7 cells, not 5 x 8": lambda d, path: saved(d.isel(lon=slice(7)), path),
    "coordinates differ": lambda d, path: saved(d.assign_coords(lat=d.lat + 0.25), path),
    "has no variable 'sst'": lambda d, path: saved(d.rename(sst="other"), path),
    "in K, where": lambda d, path: saved(d.assign(sst=d.sst.assign_attrs(units="K")), path),
    "noleap calendar": lambda d, path: saved(d.convert_calendar("noleap"), path),
    "has no times": lambda d, path: saved(d.drop_vars("time"), path),
    "at level 9": lambda d, path: saved(d.assign_coords(depth=9), path),
}


@pytest.mark.parametrize("fault", SPOILERS)
def test_one_bad_file_is_named_and_can_be_skipped(tmp_path, fault, caplog):
    data = observations().assign_coords(depth=1)
    SPOILERS[fault](data.isel(time=[0]), split(data, tmp_path) / "image0.nc")
    remedy = "xdineof merge" if "cells" in fault or "coordinates" in fault else "--skip-bad-files"
    with pytest.raises(InputError, match=rf"^\S*image0.nc .*{fault}.*{remedy}"):
        read(tmp_path)
    assert_array_equal(whole(read(tmp_path, skip_bad_files=True)), data.sst[1:])
    assert "image0.nc" in caplog.text


def test_spellings_of_one_unit_agree(tmp_path):
    for pair in (("degC", "degree_Celsius"), ("mg m^-3", "milligram/m3"), ("K", "kelvin")):
        for t, units in enumerate(pair):
            data = observations().isel(time=[t])
            saved(data.assign(sst=data.sst.assign_attrs(units=units)), tmp_path / f"{t}.nc")
        assert read(tmp_path).attrs["units"] == pair[0]


@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
def test_damaged_data_behind_a_sound_header(tmp_path, name, caplog):
    data = observations()
    if name == "a.nc":
        encoding = {"fletcher32": True, "chunksizes": (1, 5, 8)}
        path = saved(data, tmp_path / name, encoding={"sst": encoding})
        path.write_bytes(path.read_bytes().replace(data.sst.values[2].tobytes(), b"\1" * 160))
    else:
        path = saved(data.chunk(time=1), tmp_path / name)
        (path / "sst/c/2/0/0").write_bytes(b"damaged")
    series = read(path)
    assert_array_equal(series.values[0:2, 0:5, 0:8], data.sst[:2])
    with pytest.raises(InputError, match=f"{name} is damaged.*--skip-bad-files"):
        whole(series)
    data.sst[2] = np.nan
    assert_array_equal(whole(read(path, skip_bad_files=True)), data.sst)
    assert name in caplog.text


@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
def test_a_source_that_vanishes_or_changes_is_never_taken_for_gaps(tmp_path, name):
    path = saved(observations(), tmp_path / name)
    series = read(path, skip_bad_files=True)
    path.rename(tmp_path / "moved")
    with pytest.raises(InputError, match="every worker can see it"):
        whole(series)
    saved(observations(6, 9), path)
    with pytest.raises(InputError, match="has changed"):
        whole(series)


@pytest.mark.parametrize("sizes", [(2**40, 2, 2), (2, 10**6, 10**6)])
def test_absurd_sizes_are_refused(tmp_path, sizes):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        dims = [file.createDimension(*pair) for pair in zip(("time", "y", "x"), sizes, strict=True)]
        file.createVariable("sst", "f4", dims, chunksizes=(1, 2, 2))
    with pytest.raises(InputError, match="claims"):
        read(tmp_path / "a.nc")


@settings(
    derandomize=True, max_examples=200, deadline=None, suppress_health_check=list(HealthCheck)
)
@given(st.lists(st.tuples(st.integers(0, 700), st.integers(0, 255)), min_size=1, max_size=4))
def test_any_damage_to_a_classic_header_gives_a_result_or_a_clear_error(tmp_path, changes):
    sound = tmp_path / "sound.nc"
    if not sound.exists():
        saved(observations(), sound, format="NETCDF3_CLASSIC", unlimited_dims=["time"])
    data = bytearray(sound.read_bytes())
    for position, value in changes:
        data[position] = value
    (tmp_path / "a.nc").write_bytes(data)
    try:
        series = read(tmp_path / "a.nc")
    except InputError as error:
        assert "a.nc" in str(error)
    else:
        assert whole(series).shape == series.shape


def test_large_classic_files_are_read_in_pieces(tmp_path, monkeypatch):
    monkeypatch.setattr("xdineof.reading.formats.netcdf3._MAX_SKIPPED", 20)
    data = observations()
    path = saved(data, tmp_path / "a.nc", format="NETCDF3_64BIT", unlimited_dims=["time"])
    assert_array_equal(read(path).values[1:6, 1:4, 1:8], data.sst[1:6, 1:4, 1:8])


def test_stamps_follow_their_images(tmp_path):
    data = observations()
    store = saved(data.isel(time=slice(5)).chunk(time=1), tmp_path / "a.zarr")
    folder = split(data.isel(time=slice(5)), tmp_path / "files")
    before = [read(path).stamps for path in (store, folder)]
    saved(data.isel(time=[5]), store, append_dim="time")
    saved(data.isel(time=[5]), folder / "image5.nc")
    corrected = data.isel(time=[2]).fillna(1)
    saved(corrected.drop_vars(["lat", "lon", "time"]), store, region={"time": slice(2, 3)})
    saved(corrected, folder / "image2.nc")
    for path, old in zip((store, folder), before, strict=True):
        new = read(path).stamps
        assert len(new) == 6 and [t for t in range(5) if old[t] != new[t]] == [2]


@pytest.mark.slow
def test_many_files_on_threads_from_another_folder(tmp_path, monkeypatch):
    data = observations(300)
    split(data, tmp_path / "files")
    monkeypatch.chdir(tmp_path)
    pickled = pickle.dumps(read("files").values)
    monkeypatch.chdir("files")
    assert len(pickled) < 6000
    cube = pickle.loads(pickled)
    with ThreadPoolExecutor(8) as pool:
        parts = list(pool.map(lambda t: cube[t : t + 10, 0:5, 0:8], range(0, 300, 10)))
    assert_array_equal(np.concatenate(parts), data.sst)


def test_chunks(tmp_path):
    data = observations()
    turned = data.transpose("lon", "time", "lat")
    assert read(saved(data, tmp_path / "a.nc")).chunks == (1, 5, 8)
    assert read(saved(turned, tmp_path / "b.nc")).chunks == (6, 5, 1)
    assert read(saved(turned.chunk(lon=4, time=3, lat=2), tmp_path / "c.zarr")).chunks == (3, 2, 4)
    assert read(split(turned, tmp_path / "files")).chunks[0] == 1


def test_dask_input_is_not_computed():
    def refuse(*args, **kwargs):
        raise AssertionError("computed")

    array = observations().sst.rename(None).chunk(time=2)
    with dask.config.set(scheduler=refuse):
        (series,) = series_from_xarray(array, Settings())
        part = series.values[1:4, 0:5, 0:8]
    assert (series.name, series.chunks, series.stamps) == ("data", (2, 5, 8), ())
    assert_array_equal(part.compute(), array[1:4])


def test_slices_are_fresh():
    array = xr.DataArray(np.ones((3, 2, 2), "f4"))
    (series,) = series_from_xarray(array, Settings())
    whole(series)[:] = 0
    assert whole(series).all() and array.all()


@pytest.mark.slow
def test_the_common_path_imports_little(tmp_path):
    paths = [saved(observations(), tmp_path / name) for name in ("a.nc", "a.zarr")]
    script = """
import sys
from xdineof.reading import open_series
from xdineof.settings import Settings
for path in sys.argv[1:]:
    open_series([path], Settings(bbox=(0, 0, 180, 11)))[0].values[0:2, 0:2, 0:2]
print(*{"dask.array", "scipy", "distributed", "h5py", "cf_xarray"} & set(sys.modules))
"""
    result = subprocess.run([sys.executable, "-c", script, *paths], capture_output=True, check=True)
    assert not result.stdout.strip()
