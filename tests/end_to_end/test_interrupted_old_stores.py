"""Stores that version 0.1 left in the middle of an update or a refit."""

import shutil
import tarfile
from pathlib import Path

import pytest
import xarray as xr
import zarr

from archives import command, load, save
from xdineof.storage.locations import Location

slow = pytest.mark.slow


@pytest.fixture
def left(tmp_path):
    with tarfile.open(Path(__file__).parents[1] / "fixtures/interrupted-0.1.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path


def assert_goes_on(store, folder):
    """It is recovered whole, takes another image, and is refitted."""
    whole = xr.load_dataset(folder / "all.nc")
    later = whole.isel(time=[-1]).assign_coords(
        time=whole.time[-1:] + (whole.time[1] - whole.time[0])
    )
    assert command("update", folder / "all.nc", "-o", store) == 0
    xr.testing.assert_equal(load(store, "observations").sst, whole.sst)
    assert load(store).sst.notnull().sum() > whole.sst.notnull().sum()
    assert command("update", save(later, folder / "later.nc"), "-o", store) == 0
    assert command("refit", store) == 0
    xr.testing.assert_equal(load(store, "observations").sst, xr.concat([whole, later], "time").sst)
    assert not Location.parse(f"{store}.work").exists()


@pytest.mark.parametrize("looked_at", [pytest.param(False, marks=slow), True])
@pytest.mark.parametrize("name", ["update", pytest.param("refit", marks=slow)])
def test_a_local_store_is_recovered(left, name, looked_at):
    store = left / f"local/{name}.zarr"
    assert not (store / "zarr.json").exists()
    if looked_at:
        zarr.open(store)
    assert_goes_on(store, left)


@slow
@pytest.mark.parametrize("name", ["update", "refit"])
def test_a_store_in_a_bucket_is_recovered(left, s3, name):
    source = Location.parse(left / "bucket")
    for key in source.files():
        if key.startswith(name):
            s3.location(key).write_bytes((source / key).read_bytes())
    assert not s3.location(f"{name}.zarr/zarr.json").exists()
    assert_goes_on(s3.url(f"{name}.zarr"), left)


@slow
def test_a_refit_whose_draft_is_gone_gives_the_old_store_back(left):
    shutil.rmtree(left / "local/refit.zarr.work/draft/observations")
    assert_goes_on(left / "local/refit.zarr", left)


def test_an_update_whose_draft_is_cut_short_is_refused(left, capsys):
    chunk = left / "local/update.zarr.work/draft/sst_error/c/0/0/0"
    chunk.write_bytes(chunk.read_bytes()[:-5])
    assert command("refit", left / "local/update.zarr") == 2
    assert "sst_error/c/0/0/0 is missing or damaged" in capsys.readouterr().err
    assert chunk.exists()
