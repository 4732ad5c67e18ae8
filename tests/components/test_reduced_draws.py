"""The members of the reduced-space methods vary as the truth departs from the fill."""

import numpy as np
import pytest

import xdineof
from ensemble_scores import window_z
from marks import slow_except
from scoring import gaps, rms
from xdineof.simulation import cloudy_sea

METHODS = ["smoother", "dineof", "kalman", "oi", "projection"]


@pytest.mark.parametrize("method", slow_except(METHODS, "smoother"))
def test_members_have_the_spread_and_the_correlations_of_the_truth(store, method):
    sea = cloudy_sea((64, 32, 40))
    result = xdineof.fill(sea.sst, output=store, method=method, modes=6, filter_alpha=0).load()
    members = xdineof.ensemble(store, members=12).sst.values
    misses, departures, cells = (
        (sea.truth - result.sst).values,
        members - result.sst.values,
        gaps(sea),
    )
    assert rms((departures / result.sst_error.values)[:, cells]) == pytest.approx(1, abs=0.06)
    for window in ((1, 1), (1, 8), (8, 1), (8, 8)):
        assert 0.67 < window_z(misses, departures, cells, *window) < 1.5, window
    # The fill itself is several times as far from the observations.
    assert rms((members - sea.sst.values)[:, sea.sst.notnull()]) < 1.5 * result.sst_error.noise_std


def test_variables_share_the_errors_of_their_amplitudes_and_an_outage_keeps_them_for_a_while(store):
    sea = cloudy_sea((60, 12, 14), eddies=0, noise=0.02, cover=0.2)[["sst"]]
    sea.sst[25:35] = np.nan
    pair = sea.assign(twin=5 - 2 * sea.sst)
    result = xdineof.fill(pair, var=["sst", "twin"], output=store, method="smoother", modes=6)
    departures = (xdineof.ensemble(store, members=40) - result).mean(["lat", "lon"]).compute()
    assert np.corrcoef(departures.sst[:, 30], departures.twin[:, 30])[0, 1] < -0.4
    assert np.corrcoef(departures.sst[:, 29], departures.sst[:, 30])[0, 1] > 0.4
