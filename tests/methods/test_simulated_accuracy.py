"""The accuracy of `auto` on simulated records, which needs no data from outside the repository.

Each limit lies about 3% above the RMSE that the method has. Lower it when the method improves.
"""

import numpy as np
import pytest

import xdineof
from scoring import gap_rmse, gap_z, gaps, rms
from xdineof.simulation import cloudy_sea

RECORDS = {
    "usual": ({"shape": (60, 72, 96)}, 0.169),
    "short": ({"shape": (16, 96, 96)}, 0.181),
    "cloudy": ({"shape": (90, 48, 48), "cover": 0.8}, 0.248),
    "noisy": ({"shape": (60, 48, 64), "noise": 0.6}, 0.264),
    "few eddies": ({"shape": (200, 32, 40), "eddies": 0.05}, 0.0736),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", RECORDS)
def test_auto_keeps_its_accuracy_and_honest_errors(name):
    options, limit = RECORDS[name]
    sea = cloudy_sea(seed=7, **options)
    result = xdineof.fill(sea.sst)
    in_time = sea.sst.interpolate_na("time").fillna(sea.sst.mean("time"))
    assert gap_rmse(result, sea) < limit
    assert gap_rmse(result, sea) < 0.8 * rms((in_time - sea.truth).values[gaps(sea)])
    assert 0.8 < gap_z(result, sea) < 1.25
    misses, errors = (each.values[gaps(sea)] for each in (result.sst - sea.truth, result.sst_error))
    low, middle, high = (rms(misses[third]) for third in np.array_split(np.argsort(errors), 3))
    assert low < middle < high
