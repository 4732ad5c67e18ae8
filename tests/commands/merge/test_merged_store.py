"""A merge that is written, and repeated as files come and go."""

import json
import os
import shutil
import signal
import subprocess
import sys
import tarfile
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xdineof
from sensors import buoys, rms, save_swath, sea, seen
from services import NAMING_ITS_STAGES
from xdineof import InputError
from xdineof.cli import main

TRUTH, SST = sea(12, 24), "sea_surface_temperature"


class Nights:
    def __init__(self, folder):
        self.folder, self.swaths, self.store = folder, folder / "polar", folder / "merged.zarr"
        self.paths = {day: save_swath(self.swaths, TRUTH, day, 2, 0.4) for day in range(2, 8)}
        self.report_until(8)

    def report_until(self, day):
        buoys(TRUTH)[50 : 25 * day].to_csv(self.folder / "buoys.csv", index=False)

    def merge(self, *flags, output=None, status=0):
        sources = [f"polar={self.swaths}", str(self.folder / "buoys.csv"), "--reference", "buoys"]
        output, summary = output or self.store, self.folder / "summary.json"
        arguments = ["-o", str(output), "--grid", "0.25", "--summary", str(summary), *flags]
        assert main(["merge", *sources, *arguments]) == status
        self.summary = json.loads(summary.read_text()) if summary.exists() else None
        return None if status else xr.load_dataset(output)


@pytest.fixture
def nights(tmp_path):
    return Nights(tmp_path)


def test_a_store_and_a_file_hold_what_python_returns(nights, tmp_path):
    returned = xdineof.merge(
        {"polar": nights.swaths, "buoys": tmp_path / "buoys.csv"}, grid=0.25, reference="buoys"
    )
    for output in (nights.store, tmp_path / "merged.nc"):
        written = nights.merge(output=output)
        assert written.source.values.tolist() == ["polar", "buoys"]
        xr.testing.assert_allclose(*(each.drop_vars("source") for each in (written, returned)))
    assert abs((returned[SST] - 273.15 - TRUTH).mean()) < 0.05


@pytest.mark.slow
def test_only_new_and_late_files_are_read_and_other_days_stay(nights):
    first = nights.merge()
    nights.merge()
    assert nights.summary["action"] == "unchanged"
    save_swath(nights.swaths, TRUTH, 9, 2, 0.4)
    save_swath(nights.swaths, TRUTH, 4, 14, 0.4)
    nights.report_until(10)
    second = nights.merge()
    assert (nights.summary["files_read"], nights.summary["steps_merged"]) == (4, 3)
    xr.testing.assert_equal(second[SST][[0, 1, 3, 4, 5]], first[SST][[0, 1, 3, 4, 5]])
    at_once = nights.merge("--overwrite")
    xr.testing.assert_equal(second[f"{SST}_count"], at_once[f"{SST}_count"])
    assert rms(second[SST] - at_once[SST]) < 0.02


def test_nothing_is_lost_or_counted_twice_when_files_go_move_or_come_early(nights, tmp_path):
    first = nights.merge()
    nights.paths[3].unlink()
    nights.swaths = shutil.move(nights.swaths, tmp_path / "moved")
    xr.testing.assert_equal(nights.merge(), first)
    late = [save_swath(tmp_path / "moved", TRUTH, day, 14, 0.4) for day in (0, 3)]
    second, alone = nights.merge(), xdineof.merge(late, grid=first)
    count = f"{SST}_count"
    expected = first[count].reindex_like(second, fill_value=0) + alone[count].reindex_like(
        second, fill_value=0
    )
    np.testing.assert_allclose(second[count], expected)
    xr.testing.assert_equal(second[SST][4:], first[SST][2:])
    assert rms(second[SST] - 273.15 - TRUTH) < 0.13
    shutil.rmtree(nights.swaths)
    xr.testing.assert_equal(nights.merge(), second)


def test_a_corrected_file_replaces_what_it_gave(nights):
    first = nights.merge()
    swath = xr.load_dataset(nights.paths[5])
    swath.where(swath.lat < 33).to_netcdf(nights.paths[5])
    counts = nights.merge()[f"{SST}_count"][3]
    assert counts.where(counts.lat > 33).sum() <= 25 < first[f"{SST}_count"][3, 12:].sum()


def test_other_settings_and_other_results_are_refused(nights, tmp_path, capsys):
    first = nights.merge()
    nights.merge("--step", "2d", status=2)
    assert "was merged with other settings: step" in capsys.readouterr().err
    xr.testing.assert_equal(xr.load_dataset(nights.store), first)
    xdineof.fill(nights.store, output=tmp_path / "filled.zarr", method="oi", modes=2)
    nights.merge("--overwrite", output=tmp_path / "filled.zarr", status=2)
    assert "exists and is not a merge" in capsys.readouterr().err
    with pytest.raises(InputError, match="is a merge; fill it first"):
        xdineof.average(nights.store)


def test_what_a_user_added_to_the_store_stays(nights):
    first = nights.merge()
    xr.Dataset({"depth": first.lat * first.lon}).to_zarr(nights.store, group="mine", mode="a")
    save_swath(nights.swaths, TRUTH, 8, 2)
    assert nights.merge().time.size == 7
    xr.testing.assert_equal(
        xr.load_dataset(nights.store, group="mine").depth, first.lat * first.lon
    )


def test_a_store_of_format_1_opens_whole_and_corrects_a_new_swath_by_what_it_knows(tmp_path):
    with tarfile.open(Path(__file__).parents[2] / "fixtures/merged-1.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    before = xr.load_dataset(store := tmp_path / "merged.zarr")
    sources = {"polar": tmp_path / "later", "buoys": tmp_path / "buoys.csv"}
    after = xdineof.merge(sources, output=store, grid=0.25, reference="buoys")
    xr.testing.assert_equal(after[SST][:4], before[SST])
    assert float(after[f"{SST}_bias"][4, 0].mean()) == pytest.approx(0.4, abs=0.1)


def test_the_report_shows_the_biases_and_a_name_stays_text(tmp_path):
    sources = {"a": seen(TRUTH, 1), "<script>b": seen(TRUTH, 2, bias=0.7)}
    xdineof.merge(sources, output=tmp_path / "merged.zarr")
    xdineof.report(tmp_path / "merged.zarr")
    page = (tmp_path / "merged.html").read_text()
    assert "Bias of &lt;script&gt;b" in page and "Mean bias +0.7," in page


@pytest.mark.slow
def test_workers_give_what_threads_do(nights, tmp_path):
    on_workers = nights.merge("--workers", "2", output=tmp_path / "workers.zarr")
    xr.testing.assert_equal(on_workers, nights.merge())


RECIPE = """
output = "filled.zarr"
method = "oi"
modes = 2
min_quality = 5
bbox = [10, 30, 15, 35]

[merge]
grid = 0.25
reference = "buoys"

[[sources]]
name = "polar"
inputs = "polar"

[[sources]]
name = "buoys"
inputs = "buoys.csv#sst"
error = 0.05
"""


def test_a_recipe_merges_and_then_fills_and_updates(nights, tmp_path):
    (recipe := tmp_path / "recipe.toml").write_text(RECIPE)
    actions = [xdineof.run(recipe), xdineof.run(recipe)]
    save_swath(nights.swaths, TRUTH, 8, 2, 0.4)
    actions.append(xdineof.run(recipe))
    assert [(each["merge"]["action"], each["action"]) for each in actions] == [
        ("merged", "filled"),
        ("unchanged", "unchanged"),
        ("updated", "updated"),
    ]
    merged = xr.load_dataset(tmp_path / "filled-merged.zarr")
    held = xr.load_dataset(tmp_path / "filled.zarr", group="observations")
    np.testing.assert_array_equal(held[f"{SST}_error"], merged[f"{SST}_error"])
    assert held[SST].shape == (7, 20, 20)
    assert xdineof.ensemble(tmp_path / "filled.zarr", members=2)[SST].notnull().any()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("modes = 2", 'inputs = "a.nc"', "either"),
        ("modes = 2", "scale_factor = 0.01", "do not apply to"),
        ("error = 0.05", 'method = "oi"', "source buoys: 'method' belongs at the top"),
        ("error = 0.05", "log = true", "source buoys: the setting 'log' does not apply"),
        ('name = "polar"', "", "source 1: name: Field required"),
        ('name = "polar"', 'name = "buoys"', "the same name"),
        ('inputs = "polar"', "", "source polar: no input is named"),
        ("grid = 0.25", "gird = 0.25", "did you mean 'grid'"),
    ],
)
def test_a_bad_recipe_is_refused_by_name(tmp_path, old, new, message):
    (recipe := tmp_path / "recipe.toml").write_text(RECIPE.replace(old, new))
    with pytest.raises(InputError, match=message):
        xdineof.run(recipe)


@pytest.mark.slow
def test_three_nights_in_a_bucket_with_a_late_file_and_a_kill(nights, s3, tmp_path):
    recipe = RECIPE.replace('"filled.zarr"', f'"{s3.url("filled.zarr")}"')
    recipe = recipe.replace('inputs = "', f'inputs = "{s3.url("in")}/')
    (path := tmp_path / "recipe.toml").write_text(recipe)
    command = [sys.executable, *NAMING_ITS_STAGES, "run", str(path), "--workers", "2"]
    command += ["--storage-options", json.dumps(s3.options), "--summary", "summary.json"]
    start = partial(subprocess.Popen, command, cwd=tmp_path, env=os.environ | s3.env, text=True)

    def deliver(*files):
        for file in files:
            s3.location(f"in/{file.relative_to(tmp_path)}").upload(file)

    def night():
        with start() as process:
            assert process.wait(600) == 0
        return json.loads((tmp_path / "summary.json").read_text())

    def stored(name, **options):
        return xr.open_zarr(s3.url(name), storage_options=s3.options, **options).load()

    deliver(*nights.paths.values(), tmp_path / "buoys.csv")
    assert night()["action"] == "filled"
    before = stored("filled-merged.zarr")

    nights.report_until(9)
    deliver(save_swath(nights.swaths, TRUTH, 8, 2, 0.4), tmp_path / "buoys.csv")
    with start(stderr=subprocess.PIPE, start_new_session=True) as process:
        assert any("write: started" in line for line in process.stderr)
        os.killpg(process.pid, signal.SIGKILL)
    xr.testing.assert_equal(stored("filled-merged.zarr").sel(time=before.time)[SST], before[SST])
    assert night()["images"][SST] == {"new": 1, "late": 0, "corrected": 0}

    deliver(
        save_swath(nights.swaths, TRUTH, 5, 14, 0.4), save_swath(nights.swaths, TRUTH, 9, 2, 0.4)
    )
    summary = night()
    assert summary["merge"]["steps_merged"] == 2
    assert summary["images"][SST] == {"new": 1, "late": 0, "corrected": 1}
    merged = stored("filled-merged.zarr")
    at_once = nights.merge("--bbox", "10", "30", "15", "35")
    xr.testing.assert_equal(merged[f"{SST}_count"], at_once[f"{SST}_count"])
    assert rms(merged[SST] - at_once[SST]) < 0.03
    np.testing.assert_array_equal(stored("filled.zarr", group="observations")[SST], merged[SST])
    assert s3.location().children() == ["filled-merged.zarr", "filled.zarr", "in"]
