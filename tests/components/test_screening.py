"""Screening flags outliers."""

import numpy as np
import pytest

import xdineof
from scoring import rms
from xdineof.conventions import flag_values
from xdineof.simulation import cloudy_sea


@pytest.mark.parametrize(("sign", "side"), [(-1, "low"), (1, "high")])
@pytest.mark.slow
def test_screening_finds_spikes_of_five_deviations_and_spares_good_values(sign, side):
    sea = cloudy_sea((30, 48, 60), noise=0.1, seed=1 + sign)
    seen = sea.sst.notnull().values
    spikes = seen & (np.random.default_rng(0).random(seen.shape) < 0.01)
    result = xdineof.fill(
        sea.sst + sign * 0.5 * spikes, screen=True, screen_side=side, keep_observed=True
    )
    rejected = result.sst_flag.values == flag_values.OUTLIER
    assert rejected[spikes].mean() >= 0.9
    assert rejected[seen & ~spikes].mean() < 0.01
    assert rms((result.sst - sea.truth).values[spikes & rejected]) < 0.15
