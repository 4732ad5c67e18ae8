import numpy as np

from xdineof.conventions import longitudes, times
from xdineof.conventions.levels import at_level


def test_nearest_time_agrees_with_a_full_search():
    rng = np.random.default_rng(0)
    for count in (1, 2, 30):
        days, wanted = np.sort(rng.uniform(0, 20, count)), rng.uniform(-5, 25, 200)
        distance = abs(wanted[:, None] - days)
        np.testing.assert_array_equal(times.nearest(wanted, days), distance.argmin(axis=1))
        expected = np.where(distance.min(axis=1) <= 0.3, distance.argmin(axis=1), -1)
        np.testing.assert_array_equal(times.positions(wanted, days, 0.3), expected)


def test_ties_go_to_the_same_day():
    wanted, days = np.array([1.0, 1.625, 2.875]), np.array([0.5, 1.5, 1.75, 2.5, 3.25])
    assert times.nearest(wanted, days, 1e-6).tolist() == [1, 1, 3]
    assert times.nearest(wanted, days, 1e-6, later_on_ties=True).tolist() == [1, 2, 3]


def test_rounding_never_reaches_a_neighbour():
    assert times.rounding(np.arange(3.0), np.zeros(1)) == times.SECOND
    assert times.rounding(np.arange(3.0), np.arange(3) * times.SECOND) < times.SECOND / 2


def test_longitudes_wrap():
    east = np.array([-180, -0.1, 180, 359.5, 725])
    assert longitudes.wrapped(east).tolist() == [-180, -0.1, -180, -0.5, 5]
    assert longitudes.east_of(np.array([-170, 170, 160]), 170).tolist() == [20, 0, 350]


def test_a_level_is_chosen_as_messages_show_it():
    levels = np.array([0, 1.0182366, 1.0192, 1045.854], "f4")
    for index, level in enumerate(levels):
        assert np.flatnonzero(at_level(levels, float(f"{level:.5g}"))).tolist() == [index]
