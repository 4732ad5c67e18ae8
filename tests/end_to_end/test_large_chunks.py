import pytest
import xarray as xr
import zarr

import xdineof
from xdineof.cubes import plan
from xdineof.simulation import cloudy_sea


@pytest.mark.slow
def test_larger_chunks_hold_the_same_values_and_each_store_keeps_its_own(tmp_path, monkeypatch):
    # North to south and turned, so that blocks must be placed as the store is oriented.
    sea = cloudy_sea((7, 131, 260)).sst.isel(lat=slice(None, None, -1)).transpose(..., "lat")
    small, large = tmp_path / "small.zarr", tmp_path / "large.zarr"
    xdineof.fill(sea[:6], output=small, method="dineof", modes=2)
    monkeypatch.setattr(plan, "LARGE_GRID_PIXELS", 1)
    xdineof.fill(sea[:6], output=large, method="dineof", modes=2)
    for store in (small, large):
        xdineof.update(sea[6:], output=store)
    assert zarr.open_array(small / "sst").chunks == (16, 130, 66)
    assert zarr.open_array(large / "sst").chunks == (16, 260, 131)
    for group in (None, "observations"):
        xr.testing.assert_equal(*(xr.open_zarr(store, group=group) for store in (small, large)))
    assert xr.open_zarr(large).sizes["time"] == 7
