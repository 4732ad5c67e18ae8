"""Scenes and tiles whose cells line up are filled on one grid."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import xdineof
from reading.exports import QUICK, cloudy, field, filled, observed, tiff

DATA = cloudy(field())
COLUMNS = np.arange(16)


def write_tiles(folder, days, tiles=("T33TVM", "T33TWM")):
    for day in days:
        for tile in tiles:
            first, stop = {"T33TVM": (0, 10), "T33TWM": (6, 16)}[tile]
            tiff(folder / f"ndvi_2020040{day + 1}_{tile}.tif", DATA[day, :, first:stop], first)
    return folder


def test_scenes_of_different_extents(tmp_path):
    expected = DATA.values.copy()
    for day, image in enumerate(DATA):
        first = day % 4
        tiff(tmp_path / "in" / f"v_2020040{day + 1}.tif", image[:, first : first + 13], first)
        expected[day, :, (first > COLUMNS) | (first + 13 <= COLUMNS)] = np.nan
    got = filled(tmp_path / "in", tmp_path / "a.zarr")
    assert_array_equal(got, expected)
    assert_array_equal(got.x, 500_015 + 30 * COLUMNS)


@pytest.mark.parametrize("duplicates", ["error", "mean", "first", "last"])
def test_tiles_of_one_date_are_one_image(tmp_path, duplicates):
    got = filled(
        write_tiles(tmp_path / "in", range(8)), tmp_path / "a.zarr", duplicate_times=duplicates
    )
    assert got.name == "ndvi"
    assert_array_equal(got, DATA)


def test_one_tile_may_still_be_asked_for(tmp_path):
    got = filled(write_tiles(tmp_path / "in", range(8)), tmp_path / "a.zarr", var="T33TWM")
    assert_array_equal(got, DATA[..., 6:])


def test_tiles_come_one_at_a_time_and_displace_nothing(tmp_path, caplog):
    filled(write_tiles(tmp_path / "in", range(6)), store := tmp_path / "a.zarr")
    xdineof.update(write_tiles(tmp_path / "west", [6, 7], ["T33TVM"]), output=store)
    assert observed(store)[6:, :, 10:].isnull().all()
    xdineof.update(write_tiles(tmp_path / "east", [6, 7], ["T33TWM"]), output=store)
    assert_array_equal(observed(store), DATA)
    assert "beyond the store's grid" not in caplog.text
    xdineof.update(tiff(tmp_path / "ndvi_20200409.tif", DATA[0], 3), output=store)
    assert_array_equal(observed(store)[8, :, 3:], DATA[0, :, :13])
    assert "beyond the store's grid" in caplog.text


def test_netcdf_tiles_in_any_layout_within_a_box(tmp_path):
    DATA[:, :7].to_netcdf(tmp_path / "south.nc")
    DATA[:, :4:-1].transpose("lon", "lat", "time").to_netcdf(tmp_path / "north.nc")
    got = filled(tmp_path / "*.nc", tmp_path / "a.zarr", bbox=(10.5, 35.5, 13, 37.5))
    expected = DATA.sel(lat=slice(35.5, 37.5), lon=slice(10.5, 13))
    assert_allclose(got.transpose(*DATA.dims).sortby("lat"), expected)


def test_a_stray_among_netcdf_files_is_refused_with_advice_that_works(tmp_path):
    for day, image in enumerate(DATA):
        image[int(day == 3) :].to_netcdf(tmp_path / f"{day}.nc")
    with pytest.raises(xdineof.InputError, match=r"3\.nc is on another grid.*--bbox"):
        xdineof.fill(tmp_path, **QUICK)
    got = filled(tmp_path / "*.nc", tmp_path / "a.zarr", bbox=(0, 0, 50, 50))
    assert got.shape == DATA.shape and got[3, 0].isnull().all()


@pytest.mark.parametrize("other", [{"column": 0.5}, {"column": 50_000}, {"crs": "EPSG:32634"}])
def test_other_cells_are_not_joined(tmp_path, other):
    for day, image in enumerate(DATA):
        tiff(tmp_path / f"v_2020040{day + 1}.tif", image, **other if day % 2 else {})
    with pytest.raises(xdineof.InputError, match=r"another grid.*xdineof merge"):
        xdineof.fill(tmp_path, **QUICK)
