import numpy as np

from xdineof_tasks.differences import difference

STARTS = [np.array([0, 8]), np.array([0, 8])]


def test_a_chunk_of_one_number_is_wiped_even_beside_land():
    stored = np.random.default_rng(0).normal(19, 1, (16, 16))
    stored[:2] = np.nan
    given = stored.copy()
    given[2:8, :8] = 0
    assert difference(stored, given, STARTS).wiped == 48


def test_a_few_equal_values_in_a_chunk_are_a_correction():
    stored = np.full((16, 16), np.nan)
    stored[0, :3] = 18, 19, 20
    counts = difference(stored, np.where(np.isnan(stored), np.nan, 19.5), STARTS)
    assert (counts.altered, counts.wiped) == (3, 0)
