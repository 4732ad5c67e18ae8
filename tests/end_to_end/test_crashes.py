"""The client is killed, and the command is repeated."""

import os
import shutil
import signal
import subprocess
import sys

import netCDF4
import pytest
import xarray as xr

import doomed
from archives import (
    QUICK,
    QUICK_KEYS,
    assert_same_result,
    command,
    load,
    save,
    sea,
    snapshot,
    summary_of,
)

STAGES = ["open", "read", "pack", "fit EOFs", "calibrate", "per-image OI", "write", "publish"]


def kill_in(stage, *arguments, after_files=0):
    call = [sys.executable, doomed.__file__, stage, after_files, *arguments]
    ended = subprocess.run(list(map(str, call)), capture_output=True, text=True, timeout=300)
    assert ended.returncode == -signal.SIGKILL, ended.stderr
    return ended.stderr


def checkpoints(store):
    found = snapshot(store.with_name(f"{store.name}.work"))
    return {k: v for k, v in found.items() if "checkpoints" in k and not k.endswith(".partial")}


@pytest.mark.slow
def test_a_fill_killed_in_every_stage_resumes(store, tmp_path):
    source = save(sea(), tmp_path / "in.nc")
    assert command("fill", source, "-o", tmp_path / "calm.zarr", *QUICK) == 0
    fill = ["fill", source, "-o", store, *QUICK, "--scratch", tmp_path / "scratch"]
    done = {}
    for stage in STAGES:
        log = kill_in(stage, *fill, after_files=1)
        assert ("Resuming" in log) == (stage not in STAGES[:2])
        assert not (store / "zarr.json").exists() and (stage == "publish" or not store.exists())
        assert done.items() <= checkpoints(store).items(), "a finished step was run again"
        done = checkpoints(store)
        if stage == "pack":  # A run that read the input again would now get other values.
            stamp = source.stat()
            with netCDF4.Dataset(source, "r+") as file:
                file["sst"][:] += 5
            os.utime(source, ns=(stamp.st_atime_ns, stamp.st_mtime_ns))
    assert len(done) > len(STAGES)

    assert command(*fill) == 0
    assert_same_result(store, tmp_path / "calm.zarr")
    assert not list((tmp_path / "scratch").iterdir())
    assert not store.with_name("out.zarr.work").exists()


@pytest.mark.slow
def test_auto_resumes_within_its_own_stages(store, tmp_path):
    fill = ["fill", save(sea(40), tmp_path / "in.nc"), "--max-modes", "3"]
    stages = list(summary_of(*fill, "-o", tmp_path / "calm.zarr", folder=tmp_path)["stage_seconds"])
    fill += ["-o", store, "--scratch", tmp_path / "scratch"]
    kill_in(stages[stages.index("write") - 1], *fill, after_files=2)
    assert checkpoints(store)
    assert command(*fill) == 0
    assert_same_result(store, tmp_path / "calm.zarr", tolerance=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("changed", ["inputs", "settings"])
def test_a_changed_command_starts_afresh_and_says_so(changed, store, tmp_path, capsys):
    source = save(sea(), tmp_path / "in.nc")
    assert command("fill", source, "-o", store, *QUICK) == 0
    files = snapshot(store)
    fill = ["fill", source, *QUICK, "--overwrite", "--scratch", tmp_path / "scratch"]
    kill_in("write", *fill, "-o", store, after_files=20)
    assert snapshot(store) == files

    if changed == "inputs":
        save(sea(seed=1), source)
    else:
        fill += ["--seed", "1"]
    assert command(*fill, "-o", store) == 0
    assert f"its {changed} changed" in capsys.readouterr().err
    assert command(*fill, "-o", tmp_path / "calm.zarr") == 0
    assert_same_result(store, tmp_path / "calm.zarr")


@pytest.mark.slow
@pytest.mark.parametrize("late", [False, True], ids=["appending", "inserting"])
def test_a_killed_update_leaves_earlier_data_intact(late, store, tmp_path):
    data = sea(70, 72, 96)
    first = data.isel(time=[t for t in range(60) if t != 30 or not late])
    assert command("fill", save(first, tmp_path / "first.nc"), "-o", store, *QUICK) == 0
    calm, source = shutil.copytree(store, tmp_path / "calm.zarr"), save(data, tmp_path / "all.nc")
    assert command("update", source, "-o", calm) == 0
    before, files = load(store), snapshot(store)

    update = ["update", source, "-o", store, "--scratch", tmp_path / "scratch"]
    for stage, count in [("write", 8)] if late else [("compare", 0), ("drift", 0), ("write", 8)]:
        kill_in(stage, *update, after_files=count)
        assert snapshot(store) == files
    assert "Resuming" in kill_in("moving", *update, after_files=6)
    if late:  # Some images have moved and others not, so the store must not open.
        with pytest.raises((TypeError, ValueError), match="xdineof is replacing this store"):
            load(store)
    else:
        assert load(store).sizes == before.sizes
        xr.testing.assert_equal(load(store).isel(time=slice(48)), before.isel(time=slice(48)))

    assert command(*update) == 0
    assert_same_result(store, calm)
    assert not store.with_name("out.zarr.work").exists()


@pytest.mark.slow
def test_a_recipe_recovers_from_a_killed_update_and_refit(store, tmp_path, capsys):
    data, recipe = sea(), tmp_path / "recipe.toml"
    keys = f'inputs = "in.nc"\noutput = "out.zarr"\n{QUICK_KEYS}'
    recipe.write_text(keys)
    save(data.drop_isel(time=60), tmp_path / "in.nc")
    assert command("run", recipe) == 0
    save(data.isel(time=[60]), tmp_path / "in.nc")
    recipe.write_text(keys + "[refit]\nmax_age_days = 0")
    kill_in("moving", "run", recipe, after_files=3)
    kill_in("calibrate", "run", recipe)

    assert summary_of("run", recipe, folder=tmp_path)["action"] == "refitted"
    assert "Resuming" in capsys.readouterr().err
    calm = tmp_path / "calm.zarr"
    assert command("fill", save(data, tmp_path / "all.nc"), "-o", calm, *QUICK) == 0
    assert_same_result(store, calm)
