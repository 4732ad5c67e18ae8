"""The EOFs of several variables together compete only where they are a clear gain."""

import numpy as np
import pytest
import xarray as xr

import xdineof
from scoring import choices
from simulated import miss, observed, smooth
from variants import auto_with

SHAPE = (60, 24, 24)


def pair(related):
    """Two variables with different patterns. Clouds hide most of `v`, and none of `w`."""
    rng = np.random.default_rng(0)
    amplitudes = rng.standard_normal((2, SHAPE[0], 3))
    truth, other = (
        np.tensordot(amplitudes[source], smooth((3, *SHAPE[1:]), (0, 3, 3), seed), 1)
        for seed, source in enumerate([0, 0 if related else 1])
    )
    seen = observed(truth, cover=0.7)
    complete = seen.copy(data=other + 0.1 * rng.standard_normal(SHAPE))
    return truth, xr.Dataset({"v": seen, "w": complete})


def decision(result):
    (joint,) = (each for each in choices(result)["decisions"]["v"] if each["step"] == "joint EOFs")
    return joint["taken"]


@pytest.mark.slow
def test_a_variable_with_the_same_amplitudes_helps():
    truth, data = pair(related=True)
    with auto_with(corrections=[]):
        together = xdineof.fill(data, var=["v", "w"], max_modes=6)
    alone, gaps = xdineof.fill(data.v, max_modes=6), data.v.isnull().values
    assert decision(together) and miss(together, truth, gaps) < 0.95 * miss(alone, truth, gaps)


def test_an_unrelated_variable_gets_no_say():
    result = xdineof.fill(pair(related=False)[1], var=["v", "w"], max_modes=6)
    assert not decision(result)
    assert "joint eofs" not in [each["background"] for each in choices(result)["candidates"]["v"]]
