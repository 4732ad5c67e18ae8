"""A climatology is taken out and put back."""

import numpy as np
import pytest
import xarray as xr

import xdineof
from archives import save
from scoring import PLAIN, gap_rmse
from xdineof.simulation import cloudy_sea


@pytest.fixture
def monthly():
    sea = cloudy_sea((96, 16, 20), cover=0.6, eddies=0.1).assign_coords(
        time=xr.date_range("2000-01-01", periods=96, freq="MS") + np.timedelta64(15, "D")
    )
    phase = 2 * np.pi * (np.arange(12)[:, None, None] + 0.5) / 12
    cycle = 3 * np.cos(phase + np.random.default_rng(0).uniform(0, 3, (16, 20)))
    sea = sea.assign({name: sea[name] + np.tile(cycle, (8, 1, 1)) for name in ("sst", "truth")})
    sea.sst[40:44] = np.nan
    return sea, xr.Dataset(
        {"normal": (("month", "lat", "lon"), cycle + 19)},
        {"month": np.arange(1, 13), "lat": sea.lat, "lon": sea.lon},
    )


@pytest.mark.parametrize("supplied", [False, True])
def test_a_climatology_is_removed_and_restored(monthly, tmp_path, supplied):
    sea, normal = monthly
    choice = f"{save(normal, tmp_path / 'normal.nc')}#normal" if supplied else "fit"
    options = {"method": "smoother", "modes": 3, "filter_alpha": 0}
    with_cycle, plain = (
        xdineof.fill(sea.sst, climatology=choice, **options),
        xdineof.fill(sea.sst, **options),
    )
    assert gap_rmse(with_cycle, sea) < 0.7 * gap_rmse(plain, sea)


def test_a_climatology_needs_all_seasons():
    with pytest.raises(xdineof.InputError, match="does not cover all seasons"):
        xdineof.fill(cloudy_sea((30, 10, 10)).sst, climatology="fit", **PLAIN)
