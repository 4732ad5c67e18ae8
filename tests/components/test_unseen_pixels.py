"""Pixels that no image sees have errors that grow to the field's own variability."""

import numpy as np
import pytest
from scipy.ndimage import binary_erosion

import xdineof
from scoring import rms
from simulated import everywhere, miss, observed, smooth, z

METHODS = ["auto", pytest.param("dineofoi", marks=pytest.mark.slow)]


@pytest.mark.slow
def test_a_front_at_the_edge_of_an_unseen_strip_raises_its_error():
    truth = 5 - 4 * np.tanh((np.arange(40) - 18) / 2) + 0.3 * smooth((30, 40, 40), (3, 4, 4), 1)
    data, strip = observed(truth, 0.05, 0.3), np.s_[:, :, 20:36]
    data[strip] = np.nan
    result = xdineof.fill(data, mask=everywhere(data))
    errors = result.v_error.mean(["time", "y"]).values
    assert 0.5 < miss(result, truth, strip) / rms(result.v_error[strip]) < 2
    assert errors[22] > 3 * errors[34] and errors[:18].max() < 0.1


@pytest.mark.parametrize("method", METHODS)
def test_unseen_pixels_follow_those_around_them_with_an_honest_error(method):
    truth = 2 * smooth((1, 40, 40), (0, 2, 2), 4) + 0.5 * smooth((20, 40, 40), (2, 3, 3), 1)
    data, holes = observed(truth), np.zeros((20, 40, 40), bool)
    holes[:, 4:14, 4:14] = holes[:, 24:36, 20:32] = holes[:, 8:12, 28:32] = True
    result = xdineof.fill(data.where(~holes), mask=everywhere(data), method=method, max_modes=5)
    assert 2 / 3 < z(result, truth, holes) < 1.6
    rims = holes & ~binary_erosion(holes, border_value=1)
    assert miss(result, truth, rims) < 0.6 * truth[rims].std()


@pytest.mark.slow
def test_a_void_wider_than_any_halo_has_the_error_of_its_deepest_known_part():
    truth = smooth((1, 12, 300), (0, 3, 3), 4) + 0.3 * smooth((8, 12, 300), (1, 3, 3), 1)
    data = observed(truth)
    data[:, :, 100:] = np.nan
    errors = xdineof.fill(data, mask=everywhere(data)).v_error.mean(["time", "y"])
    assert (abs(errors[115:] / truth.std() - 1.1) < 0.4).all()
