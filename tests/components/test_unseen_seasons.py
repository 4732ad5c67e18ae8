"""A season that no image sees has an error of its own."""

import numpy as np
import pytest

import xdineof
from simulated import miss, observed, smooth, z


@pytest.mark.parametrize("climatology", [None, "fit"])
@pytest.mark.parametrize("rows", [10, 20])
def test_a_season_that_is_never_seen_has_an_error_of_its_size(climatology, rows):
    phase = np.arange(138) * 8 / 365.25 % 1
    year = np.maximum(-np.cos(2 * np.pi * phase), -0.3)[:, None, None]
    truth = (4 + smooth((1, 20, 20), (0, 4, 4), 2)) * year
    truth = truth + 0.6 * smooth((138, 20, 20), (2, 4, 4), 1)
    data, winter = observed(truth, cover=0.3, step="8D"), np.zeros(truth.shape, bool)
    winter[(phase < 0.14) | (phase > 0.87), :rows] = True
    result = xdineof.fill(data.where(~winter), climatology=climatology)
    assert 0.5 < z(result, truth, winter) < 1.6
    assert miss(result, truth, winter) < rows / 40 * truth.std()
