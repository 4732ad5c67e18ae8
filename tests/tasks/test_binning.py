"""Pixels onto cells: against plain averaging, and what wide pixels conserve."""

import numpy as np
import pandas as pd
import pytest

from xdineof.merging.grids import GLOBE, DegreeGrid
from xdineof_tasks.merging.binning import Pixels, bin_pixels, white_noise
from xdineof_tasks.merging.locating import CellAxis, Graticule, Mesh

STEP_ZERO = np.array(0)


@pytest.mark.parametrize("seed", range(4))
def test_points_get_the_weighted_means_of_a_plain_grouping(seed):
    rng, count = np.random.default_rng(seed), 150_000
    lat, lon = (rng.integers(-end, end, count) / 1000 for end in (90_000, 360_000))
    values, errors = rng.normal(size=count), rng.uniform(0.1, 1, count)
    steps = rng.integers(-2, 3, count)
    binned = bin_pixels(
        Pixels(values, lat, lon, steps, errors), DegreeGrid.over(5, GLOBE).locator()
    )
    table = pd.DataFrame({"sum": values / errors**2, "weight": errors**-2, "count": 1})
    sums = table.groupby([steps, (lat + 90) // 5, (lon + 180) % 360 // 5]).sum()
    for step, cells in binned.items():
        expected = sums.loc[step]
        assert list(zip(cells.rows, cells.columns, strict=True)) == expected.index.tolist()
        np.testing.assert_allclose(cells.values, expected["sum"] / expected.weight, atol=1e-5)
        np.testing.assert_allclose(cells.declared, expected["count"] / expected.weight, rtol=1e-5)
        np.testing.assert_array_equal(cells.counts, expected["count"])
    assert sorted(binned) == [-2, -1, 0, 1, 2]


def test_poles_edges_and_the_date_line_each_have_one_cell():
    lat, lon = np.array([90, -90, 0.3, 0.3]), np.array([0, 0, 180, -180.0])
    (cells,) = bin_pixels(
        Pixels(np.ones(4), lat, lon, STEP_ZERO), DegreeGrid.over(0.1, GLOBE).locator()
    ).values()
    assert cells.rows.tolist() == [0, 903, 1799] and cells.columns.tolist() == [1800, 0, 1800]
    assert cells.counts.tolist() == [1, 2, 1]


@pytest.mark.parametrize("tilt", [0, 0.3, 0.785])
@pytest.mark.parametrize("west", [20, 177])
def test_a_wide_pixel_covers_its_cells_and_counts_once(tilt, west):
    along, across = 0.5 * np.indices((12, 12)) - 2.75
    lat = along * np.cos(tilt) + across * np.sin(tilt)
    lon = (west + 3 + across * np.cos(tilt) - along * np.sin(tilt) + 180) % 360 - 180
    grid = DegreeGrid.over(0.1, GLOBE)
    (cells,) = bin_pixels(Pixels(lat + 1, lat, lon, STEP_ZERO), grid.locator()).values()
    assert cells.counts.sum() == pytest.approx(144, rel=1e-5)
    north, east = grid.centres()
    near_middle = np.hypot(north[:, None], (east - west - 3 + 180) % 360 - 180) < 2.7
    assert near_middle[cells.rows, cells.columns].sum() == near_middle.sum()
    assert np.abs(cells.values - 1 - north[cells.rows]).max() < 0.45


def test_lines_that_jump_back_between_sweeps_do_not_widen_their_pixels():
    lines = np.arange(80)
    lat = np.broadcast_to((0.03 * (lines % 10) + 0.15 * (lines // 10))[:, None] + 0.001, (80, 50))
    lon = np.broadcast_to(0.03 * np.arange(50) + 0.001, (80, 50))
    (cells,) = bin_pixels(
        Pixels(lat, lat, lon, STEP_ZERO), DegreeGrid.over(0.05, GLOBE).locator()
    ).values()
    assert (cells.counts % 1 == 0).all()


def test_a_mesh_locates_as_the_graticule_of_the_same_cells_does():
    north, east = np.linspace(40, 45, 21) + np.linspace(0, 1, 21) ** 2, np.linspace(178, 183, 26)
    rng = np.random.default_rng(0)
    lat, lon = rng.uniform(39.8, 46.2, 500), rng.uniform(177.8, 183.2, 500)
    mesh = Mesh(*np.broadcast_arrays(north[:, None], east))
    expected = Graticule(CellAxis(north), CellAxis(east)).locate(lat, lon)
    np.testing.assert_allclose(mesh.locate(lat, lon - 360), expected, atol=0.03)
    assert np.isnan(mesh.locate(-lat, lon - 180)[0]).all()


def test_noise_is_told_from_a_smooth_field_and_from_wild_values():
    rng = np.random.default_rng(0)
    image = 5 * np.sin(np.arange(300) / 15) + 0.2 * rng.standard_normal((200, 300))
    image[rng.random(image.shape) < 0.001] = 1000
    squares, count = white_noise(image)
    assert np.sqrt(squares / count) == pytest.approx(0.2, rel=0.05)
