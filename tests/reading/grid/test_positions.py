"""Real positions beside axes that are only named lat and lon."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import xdineof
from reading.samples import in_memory, observations, read, saved, whole

NORTH, EAST = {"units": "degrees_north"}, {"units": "degrees_east"}


def indexed(first=0, labelled=False):
    longitude, latitude = np.meshgrid(100.0 + np.arange(8), -75.0 + np.arange(5))
    return observations().assign_coords(
        lat=("lat", first + np.arange(5), NORTH if labelled else {}),
        lon=("lon", first + np.arange(8), EAST if labelled else {}),
        latitude=(("lat", "lon"), latitude + longitude / 1000, NORTH),
        longitude=(("lat", "lon"), longitude, EAST),
    )


@pytest.mark.parametrize("first", [0, 0.5, 300])
@pytest.mark.parametrize("declared", [False, True])
def test_real_positions_win(tmp_path, first, declared):
    data = indexed(first, labelled=first == 0)
    path = saved(data if declared else data.reset_coords(), tmp_path / "a.nc")
    assert_array_equal(read(path).grid.latitude, data.latitude)
    assert_array_equal(whole(read(path, bbox=(102, -74, 104, -72))), data.sst[:, 1:3, 2:5])


def test_the_result_does_not_call_row_numbers_degrees_and_can_be_updated(tmp_path):
    data, store = indexed(), tmp_path / "out.zarr"
    options = {"method": "dineof", "modes": 1, "filter_alpha": 0, "bbox": (101, -75, 107, -70)}
    xdineof.fill(data.isel(time=slice(5)), output=store, **options)
    xdineof.update(data, output=store)
    result = xr.open_zarr(store)
    assert result.sst.shape == (6, 5, 7) and result.latitude.units == "degrees_north"
    assert not {"units", "standard_name"} & {*result.lat.attrs, *result.lon.attrs}


def test_true_axes_stay_beside_the_mean_positions_of_observations():
    data = observations().assign_coords(lat=np.arange(5), lon=np.arange(8))
    mean = (data.lat + 0.3 * np.sin(data.lon)).where(data.lon > 0)
    grid = in_memory(data.assign_coords(mean_lat=mean.assign_attrs(NORTH))).grid
    assert_array_equal(grid.latitude, np.arange(5)[:, None])
