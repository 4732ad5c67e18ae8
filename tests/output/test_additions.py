"""What users add to a store outlasts updates and refits."""

import shutil
import tarfile
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr

from archives import command, load, save, sea, snapshot

pytestmark = pytest.mark.filterwarnings("ignore:.*(Consolidated metadata|Zarr V3 specification)")
FIT = ["--method", "dineof", "--modes", "2", "--filter-alpha", "0"]
DATA = sea(22, 8, 10)
FIRST = DATA.isel(time=[t for t in range(20) if t != 3])


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    folder = tmp_path_factory.mktemp("filled")
    assert command("fill", save(FIRST, folder / "in.nc"), "-o", folder / "out.zarr", *FIT) == 0
    return folder / "out.zarr"


@pytest.fixture
def added(filled, store):
    """The user's own, written in the usual way, which wipes the root's attributes."""
    shutil.copytree(filled, store)
    day = FIRST.time.dt.dayofyear
    own = xr.Dataset(
        {
            "depth": (("lat", "lon"), np.arange(80.0).reshape(8, 10), {"units": "m"}),
            "day": ("time", day.values.astype("i2")),
            "wind": (("lat", "time"), np.outer(np.ones(8), day)),
        }
    )
    encoding = {"day": {"_FillValue": -1, "chunks": (4,)}, "wind": {"chunks": (3, 5)}}
    own.to_zarr(store, mode="a", encoding=encoding)
    own[["wind"]].to_zarr(store, group="forcing", mode="a")
    buoy = xr.Dataset({"sst": ("time", np.ones(19))}, {"time": np.arange(19)}, {"id": 7})
    buoy.to_zarr(store, group="buoy", mode="a")
    root = zarr.open_group(store, use_consolidated=False)
    root.attrs["project"] = "mine"
    root["sst"].attrs.update(comment="checked", long_name="my name")
    root["observations"].attrs["source"] = "downloads"
    return own


def assert_kept(store, own):
    with warnings.catch_warnings(action="error"):
        result = load(store)
        assert zarr.open_group(store, mode="r", use_consolidated=False).members(max_depth=None)
    xr.testing.assert_identical(result.depth.variable, own.depth.variable)
    expected = result.time.dt.dayofyear.where(result.time.isin(FIRST.time)).values
    for values in (result.day, result.wind[5], load(store, "forcing").wind[7]):
        np.testing.assert_array_equal(values, expected)
    assert load(store, "buoy").sizes == {"time": 19} and load(store, "buoy").attrs == {"id": 7}
    assert result.project == "mine" and result.xdineof_version
    assert (result.sst.comment, result.sst.long_name) == ("checked", "my name")
    assert load(store, "observations").source == "downloads"


@pytest.mark.slow
def test_they_follow_their_dates_through_updates_and_refits(added, store, tmp_path):
    assert command("update", save(DATA.isel(time=[20]), tmp_path / "a.nc"), "-o", store) == 0
    assert_kept(store, added)
    assert command("update", save(DATA.isel(time=[3, 21]), tmp_path / "b.nc"), "-o", store) == 0
    assert_kept(store, added)
    assert load(store).sizes["time"] == 22
    for flags in (["--write-scales"], ["--start", str(DATA.time.values[6])[:10]]):
        assert command("refit", store, *flags) == 0
        assert_kept(store, added)
    assert load(store).sizes["time"] == 16 and "upkeep" not in load(store).attrs


def test_a_store_whose_root_was_wiped_is_read_and_mended(added, store, tmp_path):
    assert "xdineof_version" not in load(store).attrs
    assert command("average", store, "-o", tmp_path / "means.csv") == 0
    assert command("update", save(FIRST, tmp_path / "in.nc"), "-o", store) == 0
    assert_kept(store, added)


@pytest.mark.slow
def test_another_grid_is_refused_unless_overwriting(added, store, tmp_path, capsys):
    save(FIRST, tmp_path / "in.nc")
    keys = 'inputs = "in.nc"\noutput = "out.zarr"\nmethod = "dineof"\nmodes = 2\nfilter_alpha = 0\n'
    (recipe := tmp_path / "r.toml").write_text(keys)
    assert command("run", recipe) == 0
    box = [float(x) for x in (DATA.lon[0], DATA.lat.min(), DATA.lon[6], DATA.lat.max())]
    recipe.write_text(keys := f"{keys}bbox = {box}\n")
    files = snapshot(store)
    assert command("run", recipe) == 2
    assert "would lose depth, which you added" in capsys.readouterr().err
    assert snapshot(store) == files
    recipe.write_text(f"{keys}overwrite = true\n")
    assert command("run", recipe) == 0
    assert "Dropping depth" in capsys.readouterr().err
    assert "day" in load(store) and not (store / "depth").exists()


def test_a_new_fill_says_that_it_drops_them(added, store, tmp_path, capsys):
    assert command("fill", save(DATA, tmp_path / "in.nc"), "-o", store, *FIT, "--overwrite") == 0
    assert "Dropping what you added" in capsys.readouterr().err
    assert not {"depth", "buoy", "forcing"} & {path.name for path in store.iterdir()}


@pytest.mark.slow
def test_in_a_store_of_format_1_they_are_told_from_its_own(tmp_path):
    with tarfile.open(Path(__file__).parents[1] / "fixtures/format-1.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    root = zarr.open_group(store := tmp_path / "dineofoi.zarr", use_consolidated=False)
    root.create_array("month", data=np.arange(24.0), dimension_names=["time"], fill_value=np.nan)
    root.attrs["title"] = "mine"
    root["sst_error"].attrs["comment"] = "checked"
    assert command("update", tmp_path / "later.nc", "-o", store) == 0
    assert command("refit", store, "--method", "dineof") == 0
    result = load(store)
    np.testing.assert_array_equal(result.month, [*range(24), *[np.nan] * 3])
    assert (result.title, result.sst_error.comment) == ("mine", "checked")
    assert result.history.endswith("dineof")
    assert not list(store.glob("model/state/combined*"))
