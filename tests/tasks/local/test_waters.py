"""Which waters count as separate, and how far a cell is from data."""

import numpy as np
import pytest

from simulated import smooth
from xdineof_tasks.errors import remoteness
from xdineof_tasks.local.covariance import Covariance
from xdineof_tasks.local.waters import Shores


@pytest.mark.parametrize("seed", range(5))
def test_islands_in_one_sea_divide_nothing(seed):
    sea = smooth((50, 50), 2, seed) < 0.8
    values = np.where(sea, smooth((30, 50, 50), (1, 4, 4), seed), np.nan)
    (water,) = Shores.of(sea).waters(values)
    assert (water == sea).all()


@pytest.mark.parametrize("turned", [False, True])
def test_a_fjord_parts_from_the_sea_near_its_mouth(turned):
    sea = np.ones((48, 40), bool)
    sea[2:, 30:32] = sea[:, 35:] = False
    values = smooth((30, 48, 40), (1, 5, 5), 0)
    values[:, :, 32:] += smooth((30, 1, 1), 1, 1) * np.arange(48)[:, None] / 10
    values[:, ~sea] = np.nan
    turn = (lambda cube: cube.swapaxes(-1, -2)) if turned else np.asarray
    main, fjord = map(turn, Shores.of(turn(sea)).waters(turn(values)))
    assert ((main ^ fjord) == sea).all() and main[:, :30].all() and fjord[16:, 32:35].all()


def test_remoteness_is_the_error_from_the_nearest_observation_in_time_and_in_space():
    table = remoteness.table(Covariance.gaussian((20.0, 20.0), 5.0, 2.0, 0.1), 1.0, 1.0)
    seen = np.zeros((10, 16, 32), bool)
    seen[[0, 9]] = seen[:, :, :4] = True
    lost = remoteness.look_up(table, seen, np.arange(10.0))
    assert not lost[[0, 9]].any() and not lost[:, :, 0].any()
    exact = 2 * (1 - np.exp(-2 * (3 / 5) ** 2)) * (1 - np.exp(-2 * (8 / 20) ** 2))
    np.testing.assert_allclose(lost[[3, 6], :, 2], exact, rtol=1e-5)
