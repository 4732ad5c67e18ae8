"""`auto` gains from local patterns where parcels keep their shapes."""

import numpy as np
import pytest
import xarray as xr

import xdineof
from archives import load
from scoring import choices, gap_rmse, gap_z, rms
from variants import auto_without
from xdineof.simulation import cloudy_sea

SHAPE = (60, 40, 48)


LASTING = np.s_[20:40, 4:28, 4:28]


@pytest.fixture(scope="module")
def sea():
    sea = cloudy_sea(SHAPE)
    sea.sst[LASTING] = np.nan
    return sea


@pytest.fixture(scope="module")
def alone(sea):
    return xdineof.fill(sea.sst)


@pytest.fixture(scope="module")
def farmland():
    """Parcels of 60 crops, each of which has a value of its own in every image."""
    rng, sea = np.random.default_rng(0), cloudy_sea((120, 48, 48), cover=0.3, seed=4)
    crops = np.kron(rng.integers(60, size=(24, 24)), np.ones((2, 2), int))
    truth = sea.truth.copy(data=rng.standard_normal((120, 60))[:, crops])
    seen = (truth + 0.05 * rng.standard_normal(truth.shape)).where(sea.sst.notnull())
    return xr.Dataset({"sst": seen, "truth": truth})


@pytest.mark.slow
def test_local_patterns_find_what_the_eofs_leave(farmland):
    helped = xdineof.fill(farmland.sst)
    with auto_without("local_patterns"):
        plain = xdineof.fill(farmland.sst)
    assert choices(helped)["local_patterns"]["sst"] > 0.3
    assert gap_rmse(helped, farmland) < 0.9 * gap_rmse(plain, farmland)
    assert 0.67 < gap_z(helped, farmland) < 1.5


@pytest.mark.slow
def test_an_update_keeps_the_gain_of_local_patterns(farmland, store):
    xdineof.fill(farmland.sst[:110], output=store)
    xdineof.update(farmland.sst[110:], output=store)
    new, expected = (each.isel(time=slice(110, None)) for each in (load(store), farmland))
    assert gap_rmse(new, expected) < 0.7 * rms(expected.truth)
    assert 0.67 < gap_z(new, expected) < 1.7


def test_local_patterns_are_not_tried_where_detail_persists(alone):
    assert choices(alone)["local_patterns"] == {"sst": 0}
