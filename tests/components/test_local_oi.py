"""The local OI adds the small scales, and owns up to tiles that it could not solve."""

import numpy as np
import pytest

import xdineof
from archives import load
from simulated import miss, observed, smooth, z
from variants import auto_with
from xdineof_tasks.local import solver

TRUTH = smooth((20, 40, 40), (1.5, 3, 3), 1)


def test_the_local_oi_finds_the_eddies_that_no_background_has():
    data = observed(TRUTH)
    result, gaps = xdineof.fill(data), data.isnull().values
    with auto_with(residuals=[]):
        assert miss(result, TRUTH, gaps) < 0.6 * miss(xdineof.fill(data), TRUTH, gaps)
    assert 0.75 < z(result, TRUTH, gaps) < 1.33


@pytest.fixture
def hard_to_solve(monkeypatch):
    """Gives a function after which no tile converges with the noise that it is first given."""
    solve = solver.Solver.__call__

    def failing(self, values, precision):
        if np.max(precision) > 0.5:
            raise solver.NotConvergedError
        return solve(self, values, precision)

    return lambda: monkeypatch.setattr(solver.Solver, "__call__", failing)


@pytest.mark.slow
def test_a_tile_that_does_not_converge_gets_a_warning_and_a_larger_error(
    tmp_path, hard_to_solve, caplog
):
    data, stores = observed(TRUTH), [tmp_path / "usual.zarr", tmp_path / "hard.zarr"]
    for store in stores:
        xdineof.fill(data[:16], output=store)
    xdineof.update(data[16:], output=stores[0])
    assert "did not converge" not in caplog.text
    hard_to_solve()
    xdineof.update(data[16:], output=stores[1])
    (usual, hard), new = map(load, stores), np.s_[16:]
    assert "the local OI did not converge in 1 tiles" in caplog.text
    assert miss(hard, TRUTH, new) > miss(usual, TRUTH, new)
    assert (hard.v_error[new] > usual.v_error[new]).all() and z(hard, TRUTH, new) < 1.25
