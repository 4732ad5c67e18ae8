import numpy as np
import pytest
import xarray as xr

from xdineof.commands.validate import matching
from xdineof.reading import Grid, TimeAxis


def images(ours, days, slack=0.0, max_gap=None):
    time = TimeAxis.from_days("time", np.array(ours, float), "standard")
    return matching.images(time, np.array(days, float), np.full(len(days), slack), max_gap)


@pytest.mark.parametrize("hour", [0, 9, 12, 23])
def test_a_date_belongs_to_that_days_image_or_to_none(hour):
    found = images(np.array([0, 1, 2, 4]) + hour / 24, np.arange(-1, 6) + 0.5, slack=0.5)
    assert found.image.tolist() == [-1, 0, 1, 2, -1, 3, -1]
    assert np.flatnonzero(found.refusals["between_images"]).tolist() == [4]


def test_midnight_belongs_to_the_day_that_it_begins():
    assert images([0.5, 1.5, 2.5], [0, 1, 2, 3]).image.tolist() == [0, 1, 2, -1]


def test_monthly_images_take_their_whole_month():
    assert images([0, 31, 59], [-1, 30.9, 31, 89.9, 90]).image.tolist() == [-1, 0, 1, 2, -1]


def test_a_date_alone_does_not_choose_among_hourly_images():
    assert images(np.arange(48) / 24, [0.5], slack=0.5).refusals["vague_time"].all()


def test_the_largest_gap_can_be_set():
    assert images([0, 1, 2], [1.1, 1.2], max_gap=0.125).image.tolist() == [1, -1]


@pytest.mark.parametrize("mesh", [False, True])
def test_cells_end_half_a_step_beyond_their_centres_across_the_date_line(mesh):
    north, east = xr.DataArray([0.0, 1, 2], dims="y"), xr.DataArray([179.0, 180, -179], dims="x")
    if mesh:
        north, east = north + 0.01 * abs(east - 180) % 1, east + 0.01 * north
    grid = Grid.from_dataset(xr.Dataset(coords={"lat": north, "lon": east}), ["y", "x"])
    points = [(-0.4, 178.6), (2.4, 181.4), (1, -179.9), (2.6, 180), (1, 178.4), (-1, 0)]
    found = matching.cells(grid, list(np.array(points).T), None)
    assert np.transpose(found).tolist() == [[0, 0], [2, 2], [1, 1], *[[-1, -1]] * 3]
    assert matching.cells(grid, list(np.array(points[:3]).T), 20)[0].tolist() == [-1, -1, 1]
