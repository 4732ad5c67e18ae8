"""A grainy image has grainier errors."""

import numpy as np
import pytest

from simulated import smooth
from xdineof_tasks.ensembles import roughness


def test_the_factors_follow_the_images_and_not_the_places_that_they_see():
    values = np.random.default_rng(0).standard_normal((6, 60, 60)).astype("f4")
    values[:, :30] *= 5
    values[0] *= 1.4
    values[1, :30] = values[2, 30:] = values[3] = np.nan
    factors = roughness.factors(values)
    assert factors[0] / factors[5] == pytest.approx(1.4, abs=0.1) and factors[3] == 1
    np.testing.assert_allclose(factors[1:3], factors[5], atol=0.08)


def test_only_the_fine_detail_in_the_gaps_changes():
    wide, in_gaps = smooth((2, 40, 40), (0, 8, 8), 1), np.arange(40) < 20
    fine = 0.1 * np.random.default_rng(0).standard_normal(wide.shape)
    change = roughness.applied(wide + fine, np.array([1, 1.5]), in_gaps) - (wide + fine)
    assert not change[0].any() and not change[1][:, ~in_gaps].any()
    assert np.std((change - 0.5 * fine)[1][:, in_gaps]) < 0.025
