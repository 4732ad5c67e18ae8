"""Stores and recipes of every format version go on working."""

import tarfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from archives import command, load, summary_of
from xdineof.output.contents import FORMAT_VERSION

FIXTURES = Path(__file__).parents[1] / "fixtures"
FORMATS = {f"format-{version}": version for version in range(1, FORMAT_VERSION + 1)}
FORMATS["release-0.3.0"] = 3


@pytest.mark.parametrize("method", ["auto", "dineof", "dineofoi", "smoother"])
@pytest.mark.parametrize(("name", "version"), FORMATS.items())
@pytest.mark.slow
def test_an_old_store_opens_and_updates(tmp_path, name, version, method):
    with tarfile.open(FIXTURES / f"{name}.tar.xz") as archive:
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

    observations = load(store, "observations").sst
    assert command("refit", store) == 0
    xr.testing.assert_equal(load(store, "observations").sst, observations)
    assert load(store).format_version == FORMAT_VERSION
    assert (load(store).sst - later.truth).std() < 0.5 * later.truth.std()


@pytest.mark.parametrize("part", ["covariate", "levels", "local_patterns"])
@pytest.mark.parametrize("version", range(2, FORMAT_VERSION + 1))
@pytest.mark.slow
def test_the_optional_parts_of_an_old_model_go_on_working(tmp_path, version, part, monkeypatch):
    with tarfile.open(FIXTURES / f"format-{version}-optional-parts.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path / part)
    assert command("update", "later.nc", "-o", "out.zarr") == 0
    expected = xr.load_dataset("expected.nc")
    updated = load("out.zarr")[["sst", "sst_error"]].sel(time=expected.time)
    xr.testing.assert_allclose(updated, expected, rtol=0.01, atol=0.01)

    observations = load("out.zarr", "observations").sst
    assert command("refit", "out.zarr") == 0
    xr.testing.assert_equal(load("out.zarr", "observations").sst, observations)
    assert load("out.zarr").sst.sel(time=expected.time).count() >= expected.sst.count()
