"""`auto` follows each region and season of a simulated sea."""

import numpy as np
import pytest
import xarray as xr

import xdineof
from xdineof.simulation import cloudy_sea

WEST, EAST = {"lon": slice(0, 80)}, {"lon": slice(-80, None)}


def rms(values):
    return float(np.sqrt((values**2).mean()))


def misses(result, sea):
    return (result.sst - sea.truth).where(sea.sst.isnull())


def side_by_side(first, second, dim="lon"):
    both = xr.concat([first, second], dim)
    axis = first[dim].values
    return both.assign_coords({dim: axis[0] + (axis[1] - axis[0]) * np.arange(both.sizes[dim])})


@pytest.fixture(scope="module")
def basin():
    """Quiet water seen through much noise, beside energetic water seen through little."""
    shape = (40, 32, 192)
    quiet, energetic = cloudy_sea(shape, 0.5, 0.3, 0.05, 1), cloudy_sea(shape, 0.5, 0.05, 1.5, 2)
    sea = side_by_side(quiet, energetic)
    sea.lon.attrs["units"] = "degrees_east"
    return sea


@pytest.fixture(scope="module")
def filled(basin):
    return xdineof.fill(basin.sst)


@pytest.mark.slow
@pytest.mark.parametrize("part", [WEST, EAST], ids=["quiet", "energetic"])
def test_a_region_is_filled_as_well_as_alone(basin, filled, part):
    sea = basin.isel(part)
    assert rms(misses(filled, basin).isel(part)) < 1.05 * rms(misses(xdineof.fill(sea.sst), sea))


@pytest.mark.parametrize("part", [WEST, EAST], ids=["quiet", "energetic"])
def test_errors_are_honest_in_each_region(basin, filled, part):
    assert 0.75 < rms((misses(filled, basin) / filled.sst_error).isel(part)) < 1.3


def test_errors_do_not_jump_at_the_edges_of_tiles(filled):
    steps = abs(np.log(filled.sst_error).mean(["time", "lat"]).diff("lon")).values
    for edge in (128, 256):
        assert steps[edge - 8 : edge + 8].max() < 2 * np.quantile(steps, 0.9)


@pytest.mark.slow
def test_an_update_keeps_the_regions_apart(basin, store):
    xdineof.fill(basin.sst[:32], output=store)
    xdineof.update(basin.sst[32:], output=store)
    updated = xr.load_dataset(store, engine="zarr")
    z = (misses(updated, basin) / updated.sst_error)[32:]
    assert 0.67 < rms(z.isel(WEST)) < 1.5 and 0.67 < rms(z.isel(EAST)) < 1.5


@pytest.mark.slow
def test_errors_are_honest_in_each_season():
    still, sea = (cloudy_sea((365, 32, 32), noise=0, eddies=size, seed=1) for size in (0, 1))
    winter = (1 + np.cos(2 * np.pi * (sea.time.dt.dayofyear - 15) / 365)) / 2
    sea["truth"] = still.truth + (sea.truth - still.truth) * 10 ** (winter - 1)
    noise = (
        0.05
        * 6**winter
        * xr.DataArray(
            np.random.default_rng(0).standard_normal(sea.sst.shape), sea.coords, sea.sst.dims
        )
    )
    sea["sst"] = (sea.truth + noise).where(sea.sst.notnull())
    result = xdineof.fill(sea.sst)
    z = misses(result, sea) / result.sst_error
    assert 0.75 < rms(z[winter < 0.15]) < 1.3 and 0.75 < rms(z[winter > 0.85]) < 1.3
