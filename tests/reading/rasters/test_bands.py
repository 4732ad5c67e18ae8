"""Bands as images or as variables, in GeoTIFFs and in GDAL's NetCDF."""

import numpy as np
import pytest
import rasterio.shutil
import xarray as xr
from numpy.testing import assert_array_equal

from geotiffs import canonical, counts, write_daily, write_tiff
from reading.samples import labels, observations, read, saved, whole
from xdineof import InputError

DAYS = ["2020-01-01", "2020-01-02", "2020-01-03", "2020-01-04"]


@pytest.mark.parametrize(
    ("form", "name", "interleave"),
    [
        ("2020-01-0{}", "stack", "pixel"),
        ("X2020.01.0{}", "stack", "band"),
        ("2020_01_0{}_NDVI", "NDVI", "pixel"),
        ("LC08_042034_2020010{}_EVI", "EVI", "band"),
        ("lst_doy202000{}", "lst", "band"),
    ],
)
def test_bands_are_dated_by_their_descriptions(tmp_path, form, name, interleave):
    images, order = counts(), [2, 0, 3, 1]
    texts = [form.format(t + 1) for t in order]
    path = tmp_path / "stack.tif"
    series = read(write_tiff(path, images[order], texts, nodata=-3000, interleave=interleave))
    assert (series.name, labels(series)) == (name, DAYS)
    assert_array_equal(whole(series), canonical(images))


def test_stacks_are_joined_and_each_band_has_its_own_packing(tmp_path):
    images, factors = counts(), np.array([[1, 0], [2, 0], [1, 5], [0.5, 1]])
    for name, part in (("a.tif", slice(3)), ("b.tif", slice(3, 4))):
        tags = [{"time": day} for day in DAYS[part]]
        packing = factors[part].tolist()
        write_tiff(tmp_path / name, images[part], band_tags=tags, packing=packing, nodata=-3000)
    series = read(tmp_path)
    assert labels(series) == DAYS
    assert_array_equal(whole(series), canonical(images, *factors.T[..., None, None]))


def test_a_stack_of_several_variables_is_taken_apart(tmp_path):
    images = counts(8)
    texts = [f"{day}_{name}" for day in DAYS for name in ("NDVI", "EVI")]
    path = write_tiff(tmp_path / "export.tif", images, texts, nodata=-3000)
    with pytest.raises(InputError, match="EVI, NDVI; choose with --var"):
        read(path)
    assert_array_equal(whole(read(path, var="EVI")), canonical(images[1::2]))


def test_a_band_without_a_date_among_dated_ones_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"none for band 4 \('mean'\)"):
        read(write_tiff(tmp_path / "stack.tif", counts(), [*DAYS[:3], "mean"]))


def test_numbered_bands_are_images_only_in_a_lone_file(tmp_path, caplog):
    images = counts()
    series = read(write_tiff(tmp_path / "1.tif", images, nodata=-3000), var="ndvi")
    assert series.name == "ndvi" and "has no dates" in caplog.text
    assert_array_equal(whole(series), canonical(images))

    folder = write_daily(tmp_path / "daily", np.stack([images, images[::-1]], 1), nodata=-3000)
    with pytest.raises(InputError, match="Band1, Band2; choose with --var"):
        read(folder)
    assert_array_equal(whole(read(folder, var="Band2")), canonical(images[::-1]))


def test_named_bands_are_variables_that_qualify_each_other(tmp_path):
    images, errors = counts(), abs(counts(seed=1)) // 10
    write_daily(tmp_path, np.stack([errors, images], 1), names=["LST error", "LST"], nodata=-3000)
    series = read(tmp_path, error_var="LST_error")
    assert (series.name, labels(series)) == ("LST", DAYS)
    assert_array_equal(whole(series), canonical(images))
    assert_array_equal(whole(series, series.errors), canonical(errors) + 0 * canonical(images))
    with pytest.raises(InputError, match="did you mean 'LST'"):
        read(tmp_path, var="lst")


def test_a_geotiff_that_gdal_made_of_netcdf_keeps_its_name_and_times(tmp_path):
    data = observations()
    rasterio.shutil.copy(saved(data, tmp_path / "in.nc"), tmp_path / "out.tif", driver="GTiff")
    series, original = read(tmp_path / "out.tif"), read(tmp_path / "in.nc")
    assert (series.name, series.attrs["units"], labels(series)) == ("sst", "degC", labels(original))
    assert_array_equal(whole(series), data.sst)


def test_netcdf_that_gdal_made_of_a_stack_is_read_in_the_order_of_its_numbers(tmp_path):
    images = counts(12)
    stack = write_tiff(tmp_path / "stack.tif", images, nodata=-3000, packing=(0.5, 0))
    rasterio.shutil.copy(stack, tmp_path / "bands.nc", driver="netCDF")
    series = read(tmp_path / "bands.nc")
    assert series.grid.matches(read(stack).grid)
    assert_array_equal(whole(series), canonical(images, 0.5))


def test_netcdf_bands_are_dated_by_their_long_names(tmp_path):
    sst = observations(4).sst
    bands = {
        f"Band{4 - t}": sst.isel(time=t, drop=True).assign_attrs(long_name=f"sst {day}")
        for t, day in enumerate(DAYS)
    }
    series = read(saved(xr.Dataset(bands), tmp_path / "bands.nc"))
    assert (series.name, labels(series)) == ("sst", DAYS)
    assert_array_equal(whole(series), sst)


def test_netcdf_bands_are_dated_by_a_time_axis_of_their_number(tmp_path):
    sst = observations(4).sst
    bands = {f"Band{t + 1}": sst.isel(time=t, drop=True) for t in range(4)}
    series = read(saved(xr.Dataset(bands, {"time": sst.time}), tmp_path / "bands.nc"), var="sst")
    assert (series.dims, labels(series)) == (sst.dims, DAYS)
    assert_array_equal(whole(series), sst)
