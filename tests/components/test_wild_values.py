"""Wild values do not pull `auto`."""

import numpy as np
import pytest
from scipy.ndimage import binary_erosion

import xdineof
from scoring import gap_rmse, rms
from simulated import miss, observed, smooth
from xdineof.simulation import cloudy_sea

SHAPE = (60, 40, 48)


LASTING = np.s_[20:40, 4:28, 4:28]


@pytest.fixture(scope="module")
def sea():
    sea = cloudy_sea(SHAPE)
    sea.sst[LASTING] = np.nan
    return sea


@pytest.mark.slow
def test_wild_values_hardly_pull_the_analysis():
    sea, rng = cloudy_sea(SHAPE), np.random.default_rng(0)
    wild = (rng.random(SHAPE) < 0.003) & sea.sst.notnull().values
    clean, result = xdineof.fill(sea.sst), xdineof.fill(sea.sst + 6 * wild)
    pull = float((result.sst - clean.sst).values[wild].mean())
    assert pull < 0.02 * 6
    assert gap_rmse(result, sea) < 1.15 * gap_rmse(clean, sea)


@pytest.mark.slow
def test_wild_values_stay_out_of_the_errors_of_empty_images():
    truth = smooth((40, 32, 32), (4, 4, 4), 1)
    data, outage = observed(truth, noise=0.05), np.s_[18:21]
    data[outage] = np.nan
    spikes = np.zeros(truth.shape)
    spikes[::3, 3::9, 4::9] = 15 * np.random.default_rng(0).choice([-1, 0, 1], (14, 4, 4))
    spikes *= binary_erosion(data.notnull(), np.ones((1, 3, 3)))  # A lone value cannot be judged.
    clean, result = xdineof.fill(data), xdineof.fill(data + spikes)
    assert rms(result.v_error[outage]) < 1.2 * rms(clean.v_error[outage])
    assert miss(result, truth, outage) < 1.2 * miss(clean, truth, outage)
