"""The errors of `auto` are honest both far from observations and at them."""

import numpy as np
import pytest

import xdineof
from simulated import observed, smooth, z


@pytest.mark.slow
def test_errors_grow_where_one_region_is_lost():
    truth = smooth((100, 32, 64), (2, 5, 5), 1)
    data, lost = observed(truth), np.s_[40:65, :, :32]
    data[lost] = np.nan
    assert 2 / 3 < z(xdineof.fill(data), truth, lost) < 3 / 2


@pytest.mark.parametrize(
    ("widths", "noise"), [((2, 5, 5), 0.1), ((1, 1.5, 1.5), 0.2), ((2, 3, 3), 0.6)]
)
def test_errors_are_honest_at_observed_cells(widths, noise):
    truth = smooth((30, 40, 40), widths, 3)
    data = observed(truth, noise)
    assert 0.8 < z(xdineof.fill(data), truth, data.notnull().values) < 1.25
