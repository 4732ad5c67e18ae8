"""Variables in the groups of NetCDF files and Zarr stores."""

import netCDF4
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from reading.samples import labels, observations, read, saved, whole
from xdineof import InputError
from xdineof.reading import open_series
from xdineof.settings import Settings


@pytest.mark.parametrize("name", ["in.nc", "in.zarr"])
def test_data_in_a_group_is_found_with_or_without_its_path(tmp_path, name):
    data = observations()
    path = saved(data, tmp_path / name, group="Grid/Ocean")
    saved(xr.Dataset({"palette": (("rgb", "colour"), [[0, 255]] * 3)}), path, mode="a")
    for var in ((), "sst", "Grid/Ocean/sst", "/Grid/Ocean/sst"):
        series = read(path, var=var)
        assert (series.name, labels(series)[0]) == ("sst", "2020-01-01") and all(series.stamps)
        assert_array_equal(whole(series), data.sst)
    with pytest.raises(InputError, match=r"no variable 'Grid/sst'.*choose from: Grid/Ocean/sst"):
        read(path, var="Grid/sst")


def test_groups_with_one_name_are_told_apart(tmp_path):
    day = observations()
    night = (day + 1).assign_coords(lat=day.lat - 30)
    xr.DataTree.from_dict({"day": day, "night": night}).to_netcdf(path := tmp_path / "in.nc")
    for var in ((), "sst"):
        with pytest.raises(InputError, match="day/sst, night/sst"):
            read(path, var=var)
    both = open_series([str(path)], Settings.parse({"var": ["day/sst", "night/sst"]}))
    assert [series.name for series in both] == ["day_sst", "night_sst"]
    assert_array_equal(whole(both[1]), night.sst)
    assert_array_equal(both[1].grid.latitude[:, 0], night.lat)


@pytest.mark.parametrize("coordinates", ["", "/navigation/latitude ../navigation/longitude"])
def test_coordinates_flags_and_masks_may_lie_in_other_groups(tmp_path, coordinates):
    data, path = observations(), tmp_path / "in.nc"
    quality = (data.sst > 20).values
    with netCDF4.Dataset(path, "w") as file:
        for dim, size in zip(("time", "row", "column"), data.sst.shape, strict=True):
            file.createDimension(dim, size)
        file.createVariable("time", "i4", "time").units = "days since 2020-01-01"
        file["time"][:] = range(6)
        file.createVariable("navigation/latitude", "f8", "row")[:] = data.lat.values
        file.createVariable("navigation/longitude", "f8", "column")[:] = data.lon.values
        file.createVariable("navigation/sea", "i1", ("row", "column"))[:] = quality[0]
        file.createVariable("checks/qc", "i1", tuple(file.dimensions))[:] = quality
        file.createVariable("data/sst", "f4", tuple(file.dimensions))[:] = data.sst.values
        file["data/sst"].coordinates = coordinates
    series = read(path, keep_where="checks/qc == 0", mask=f"{path}#navigation/sea")
    assert series.grid.matches(read(saved(data, tmp_path / "flat.nc")).grid)
    assert labels(series)[-1] == "2020-01-06"
    assert_array_equal(whole(series), data.sst.where(~quality))
    assert_array_equal(series.domain, quality[0])


def test_the_root_comes_before_the_groups(tmp_path):
    data = observations()
    saved(data + 1, saved(data, tmp_path / "in.nc"), group="old", mode="a")
    assert_array_equal(whole(read(tmp_path)), data.sst)
    assert_array_equal(whole(read(tmp_path, var="old/sst")), data.sst + 1)
