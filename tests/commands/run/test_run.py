"""One command that fills, updates and refits."""

import shutil

import numpy as np
import pytest
import xarray as xr

from archives import (
    QUICK,
    QUICK_KEYS,
    assert_same_result,
    command,
    load,
    rmse,
    save,
    sea,
    snapshot,
    summary_of,
)


@pytest.fixture
def recipe(tmp_path):
    def recipe(keys=""):
        path = tmp_path / "recipe.toml"
        inputs = "" if "inputs" in keys else 'inputs = "in"\n'
        path.write_text(f'{inputs}output = "out.zarr"\n{QUICK_KEYS}{keys}')
        return path

    return recipe


@pytest.fixture
def run(recipe, tmp_path):
    return lambda keys="": summary_of("run", recipe(keys), folder=tmp_path)


@pytest.fixture
def download(tmp_path):
    """Leave only these images in the input folder."""

    def download(data, first, stop=None):
        shutil.rmtree(tmp_path / "in", ignore_errors=True)
        save(data.isel(time=slice(first, stop)), tmp_path / "in" / f"{first}.nc")

    return download


def test_fills_then_updates_and_is_idempotent(run, download, store):
    download(sea(), 0, 60)
    first = run()
    assert first["action"] == "filled"
    assert first["seconds"] >= sum(first["stage_seconds"].values()) > 0
    files = snapshot(store)
    assert run("var = 'sst'\nquiet = true\n[refit]\nmax_age_days = 0")["action"] == "unchanged"
    assert snapshot(store) == files

    download(sea(), 60)
    assert run("[refit]\nmax_age_days = 1")["action"] == "updated"
    files = snapshot(store)
    assert run()["action"] == "unchanged"
    assert snapshot(store) == files


@pytest.mark.slow
def test_a_refit_keeps_the_images_that_left_the_inputs(run, download, store, tmp_path):
    data, old = sea(), "[refit]\nmax_age_days = 0"
    download(data, 0, 60)
    run(old)
    download(data.isel(lat=slice(None, None, -1)), 55)
    summary = run(old)
    assert (summary["action"], summary["images"]["sst"]["new"]) == ("refitted", 10)
    assert "days old" in summary["refit_reason"]

    assert (
        command("fill", save(data, tmp_path / "all.nc"), "-o", tmp_path / "all.zarr", *QUICK) == 0
    )
    assert_same_result(store, tmp_path / "all.zarr")
    again = run(old)
    assert again["action"] == "unchanged" and "compare" not in again["stage_seconds"]


@pytest.mark.slow
def test_drift_brings_a_refit(run, download):
    data = sea()
    download(data, 0, 58)
    run()
    download(data + 4 * np.sin(12 * data.lon) * np.cos(9 * data.lat), 58)
    assert run("[refit]\nmax_drift = 100")["action"] == "updated"
    assert "drift" in run()["refit_reason"]
    assert run()["action"] == "unchanged"


@pytest.mark.slow
def test_changed_settings_bring_a_refit(run, download, store):
    data = sea()
    download(data, 0)
    run("end = 2020-05-30")
    assert run("end = 2020-06-04")["images"]["sst"]["new"] == 5
    assert run("end = 2020-06-01")["refit_reason"].endswith("end")
    assert load(store).sizes["time"] == 62

    download(data, 50)
    smaller = "start = 2020-04-11\nbbox = [10.1, 35.12, 10.92, 35.62]"
    assert run(smaller)["refit_reason"].endswith("bbox, start")
    expected = data.sst[10:].sel(lon=slice(10.1, 10.92), lat=slice(35.12, 35.62))
    xr.testing.assert_equal(load(store, "observations").sst, expected)
    assert run(smaller)["action"] == "unchanged"


@pytest.mark.slow
def test_a_refit_that_would_lose_data_needs_overwrite(run, recipe, download, store, capsys):
    data = sea()
    download(data, 0, 60)
    run("bbox = [10.1, 35.12, 10.92, 35.62]")
    files = snapshot(store)
    download(data.assign(other=data.sst), 40)
    for keys, message in (("var = 'sst'", "lose 40 images"), ("var = 'other'", "variable sst")):
        assert command("run", recipe(keys)) == 2
        assert message in capsys.readouterr().err
    assert snapshot(store) == files
    assert run("var = 'sst'\noverwrite = true")["action"] == "refitted"
    assert load(store).sst.shape == (30, 16, 20)


@pytest.mark.slow
def test_images_are_still_added_when_a_due_refit_fails(run, recipe, download, store, tmp_path):
    data, keys = sea(), "mask = 'mask.nc#sst'\n[refit]\nmax_age_days = 0"
    mask = save(data.notnull().any("time").astype("i1"), tmp_path / "mask.nc")
    download(data, 0, 60)
    run(keys)
    mask.unlink()
    for stop in (65, 70):
        download(data, 60, stop)
        assert command("run", recipe(keys)) == 2
        assert load(store).sizes["time"] == stop


@pytest.mark.slow
def test_variables_with_their_own_grids_times_and_lags(run, store, tmp_path):
    keys = """
    [[variables]]
    name = "sst"
    inputs = "sst"
    lags = [0, -2]
    [[variables]]
    name = "chl"
    inputs = "chl"
    log = true
    lags = [0, "2d"]
    """
    sst = sea(120)
    chl = (10 ** ((19 - sst.sst[::2, ::-2, ::2]) / 4)).to_dataset(name="chl")
    save(sst.isel(time=slice(100)), tmp_path / "sst/a.nc")
    save(chl.isel(time=slice(50)), tmp_path / "chl/a.nc")
    run(keys)
    before = load(store)
    save(sst.isel(time=slice(100, 110)), tmp_path / "sst/b.nc")
    assert run(keys)["images"]["sst"]["new"] == 10
    save(chl.isel(time=slice(50, 55)), tmp_path / "chl/b.nc")
    assert command("update", "-o", store) == 0
    late = [save(sst.isel(time=slice(110, None)), tmp_path / "c.nc")]
    late.append(save(chl.isel(time=slice(55, None)), tmp_path / "d.nc"))
    assert command("update", *late, "-o", store) == 0

    after = load(store)
    early = {"time": slice(70), "time_chl": slice(35)}
    xr.testing.assert_equal(after.isel(early), before.isel(early))
    assert rmse(np.log10(after.chl[50:]), np.log10(chl.chl[50:])) < 0.15
    assert run("seed = 1\n" + keys)["action"] == "refitted"
    observations = load(store, "observations")
    np.testing.assert_array_equal(observations.time_chl, chl.time)
    np.testing.assert_array_equal(observations.chl, chl.chl)
    np.testing.assert_array_equal(observations.sst, sst.sst)


def test_a_foreign_output_is_left_alone(recipe, download, store, capsys):
    download(sea(), 0)
    sea().to_zarr(store, consolidated=False)
    files = snapshot(store)
    assert command("run", recipe("overwrite = true")) == 2
    assert "not a Zarr store made by xdineof" in capsys.readouterr().err
    assert snapshot(store) == files
