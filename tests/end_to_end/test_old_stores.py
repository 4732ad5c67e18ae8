"""Stores and recipes of every format version go on working."""

import tarfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from archives import command, load, summary_of
from xdineof.output.contents import FORMAT_VERSION

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.parametrize("method", ["auto", "dineof", "dineofoi", "smoother"])
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
@pytest.mark.slow
def test_an_old_store_opens_and_updates(tmp_path, version, method):
    with tarfile.open(FIXTURES / f"format-{version}.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    store, later = tmp_path / f"{method}.zarr", xr.load_dataset(tmp_path / "later.nc")
    before = load(store)
    assert before.format_version == version and before.sizes["time"] == 24
    assert command("average", store, "-o", tmp_path / "means.csv") == 0

    (tmp_path / "later.nc").rename(tmp_path / "images/later.nc")
    assert summary_of("run", tmp_path / f"{method}.toml", folder=tmp_path)["action"] == "updated"
    after = load(store)
    xr.testing.assert_equal(after.isel(time=slice(10)), before.isel(time=slice(10)))
    assert "bounded" in after.sst_flag.flag_meanings.split()
    miss = (after.sst - later.truth).values
    assert miss.shape == later.truth.shape and np.isfinite(miss).sum() == later.truth.count()
    assert np.nanstd(miss) < 0.5 * later.truth.std()
