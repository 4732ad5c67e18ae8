"""Outputs and inputs that are Icechunk repositories."""

import json
import re
import shutil
import sys
from pathlib import Path

import icechunk
import numpy as np
import pytest
import xarray as xr
import zarr

import xdineof
from archives import command, load, save, sea, snapshot, summary_of
from services import dask_cluster
from xdineof.storage import committing, lock, repositories
from xdineof.storage.locations import Location

slow = pytest.mark.slow
FIT = ["--method", "dineof", "--modes", "2", "--filter-alpha", "0"]
DATA = sea(40, 24, 30)
FIRST = DATA.drop_isel(time=3)


def repository(output):
    return repositories.opened(Location.parse(output))


def history(output):
    return [each.message for each in repository(output).ancestry(branch="main")][-2::-1]


def opened(output, group=None):
    return xr.open_zarr(repository(output).readonly_session("main").store, group=group, chunks=None)


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    folder = tmp_path_factory.mktemp("filled")
    assert command("fill", save(FIRST, folder / "in.nc"), "-o", folder / "sst.icechunk", *FIT) == 0
    return folder / "sst.icechunk"


@pytest.fixture
def output(filled, tmp_path):
    return shutil.copytree(filled, tmp_path / "sst.icechunk")


@pytest.fixture
def late(tmp_path):
    return save(DATA.isel(time=[3]), tmp_path / "late.nc")


def test_an_open_reader_stays_consistent_while_a_late_image_is_inserted(output, late):
    reader = opened(output, "observations")
    assert command("update", late, "-o", output) == 0
    xr.testing.assert_equal(reader.sst.load(), FIRST.sst)
    xr.testing.assert_equal(opened(output, "observations").sst.load(), DATA.sst)


@pytest.mark.filterwarnings("error::RuntimeWarning:xarray", "error::UserWarning")
@pytest.mark.slow
def test_each_change_is_one_commit_and_equals_a_plain_store(filled, output, late, store, tmp_path):
    assert command("fill", filled.with_name("in.nc"), "-o", store, *FIT) == 0
    for target in (output, store):
        assert command("update", late, "-o", target) == 0
        assert summary_of("update", late, "-o", target, folder=tmp_path)["action"] == "unchanged"
        assert command("refit", target, "--modes", "3", "--end", "2020-04-20") == 0
    assert history(output) == ["xdineof fill", "xdineof update", "xdineof refit"]
    for group in (None, "observations", "model"):
        xr.testing.assert_allclose(opened(output, group).load(), load(store, group), atol=1e-4)
    assert not output.with_name("sst.icechunk.work").exists()


@pytest.mark.slow
def test_what_users_add_is_kept(output, late):
    session = repository(output).writable_session("main")
    own = xr.Dataset({"wind": ("time", np.arange(39.0))}, attrs={"project": "mine"})
    own.to_zarr(session.store, mode="a", consolidated=False)
    session.commit("Add the wind")
    assert command("update", late, "-o", output) == 0
    assert command("refit", output) == 0
    np.testing.assert_array_equal(opened(output).wind, np.insert(np.arange(39.0), 3, np.nan))
    assert opened(output).project == "mine"


@slow
def test_every_command_reads_one(filled, output, tmp_path):
    source = filled.with_name("in.nc")
    assert command("average", output, "-o", tmp_path / "means.csv") == 0
    assert command("report", output) == 0 and (tmp_path / "sst.html").exists()
    assert command("validate", output, source, "--against", filled) == 0

    (folder := tmp_path / "inputs").mkdir()
    made = icechunk.Repository.create(icechunk.local_filesystem_storage(f"{folder}/in.icechunk"))
    session = made.writable_session("main")
    mask = (FIRST.lon < FIRST.lon[20]).broadcast_like(FIRST.sst[0]).astype("i1")
    FIRST.assign(sea=mask).to_zarr(session.store, consolidated=False)
    session.commit("Add images")
    flags = ["--var", "sst", "--method", "oi", "--eofs", output]
    flags += ["--mask", f"{folder}/in.icechunk#sea", "-o", folder / "out.icechunk"]
    assert command("plan", folder / "in.icechunk", "--var", "sst") == 0
    assert command("fill", folder, *flags) == 0
    assert opened(folder / "out.icechunk").sst[..., 20:].isnull().all()
    session = made.writable_session("main")
    zarr.open_array(session.store, path="sst")[5] += 1
    session.commit("Correct an image")
    summary = summary_of("update", folder, "-o", folder / "out.icechunk", folder=tmp_path)
    assert summary["images"]["sst"] == {"new": 0, "late": 0, "corrected": 1}


@slow
def test_python_gets_the_result_of_a_recipe_or_a_fill(filled, tmp_path):
    options = {"method": "dineof", "modes": 2, "filter_alpha": 0}
    result = xdineof.fill(FIRST, output=tmp_path / "a.icechunk", **options)
    xr.testing.assert_allclose(result.sst.compute(), opened(filled).sst.load(), atol=1e-4)
    zarr.open(tmp_path / "b.icechunk")  # A look before there is anything to see.
    recipe = tmp_path / "r.toml"
    recipe.write_text(
        f'inputs = "{filled.with_name("in.nc")}"\noutput = "b.icechunk"\nmethod = "dineof"'
    )
    assert [xdineof.run(recipe)["action"] for _ in range(2)] == ["filled", "unchanged"]
    assert history(tmp_path / "b.icechunk") == ["xdineof fill"]


@pytest.mark.slow
def test_a_stale_writers_commit_fails(output, late, monkeypatch, capsys):
    commit = committing.commit

    def frozen(*arguments):
        monkeypatch.setattr(committing, "commit", commit)
        assert command("update", late, "-o", output) == 0
        commit(*arguments)

    monkeypatch.setattr(lock, "_is_running", lambda pid, started: False)
    monkeypatch.setattr(committing, "commit", frozen)
    assert command("refit", output) == 2
    assert "another writer has committed" in capsys.readouterr().err
    assert history(output) == ["xdineof fill", "xdineof update"]


@pytest.mark.parametrize("damage", [Path.unlink, lambda path: path.write_bytes(b"cut")])
@pytest.mark.slow
def test_a_damaged_chunk_is_not_committed(output, late, monkeypatch, capsys, damage):
    before, write = set(output.glob("chunks/*")), committing.write_chunks

    def damaging(*arguments):
        found = write(*arguments)
        for path in set(output.glob("chunks/*")) - before:
            before.add(path)
            damage(path)
        return found

    monkeypatch.setattr("dask.system.cpu_count", lambda: 1)
    monkeypatch.setattr(committing, "write_chunks", damaging)
    assert command("update", late, "-o", output) == 1
    assert "nothing was committed" in capsys.readouterr().err
    assert history(output) == ["xdineof fill"]


def test_new_files_are_synced_before_the_commit(output, late, monkeypatch):
    before, synced, commit = set(snapshot(output)), set(), committing.commit

    def checking(*arguments):
        new = set(snapshot(output)) - before
        assert any("chunks" in name for name in new) and {output / name for name in new} <= synced
        commit(*arguments)

    monkeypatch.setattr("xdineof.storage.operations.flush_file", synced.add)
    monkeypatch.setattr(committing, "commit", checking)
    assert command("update", late, "-o", output) == 0


def test_what_is_not_ours_is_not_replaced(late, tmp_path, capsys):
    (tmp_path / "a.icechunk").mkdir()
    (tmp_path / "a.icechunk/thesis.tex").write_text("mine")
    made = icechunk.Repository.create(icechunk.local_filesystem_storage(f"{tmp_path}/b.icechunk"))
    session = made.writable_session("main")
    FIRST.to_zarr(session.store, consolidated=False)
    session.commit("Add images")
    for name in "ab":
        flags = ["-o", tmp_path / f"{name}.icechunk", "--overwrite"]
        assert command("fill", save(FIRST, tmp_path / "in.nc"), *flags) == 2
        assert "not an xdineof result" in capsys.readouterr().err
    assert command("update", late, "-o", tmp_path / "c.icechunk") == 2
    assert "does not exist" in capsys.readouterr().err and not (tmp_path / "c.icechunk").exists()


def test_the_missing_extra_is_named(filled, late, tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "icechunk", None)
    new = ["fill", filled.with_name("in.nc"), "-o", tmp_path / "new.icechunk"]
    for words in (new, ["update", late, "-o", filled], ["report", filled], ["plan", filled]):
        assert command(*words) == 2
        assert "pip install 'xdineof[icechunk]'" in capsys.readouterr().err
    assert not list(tmp_path.glob("new*"))


@pytest.mark.slow
def test_the_manuals_examples_work(output, late, monkeypatch):
    page = (Path(__file__).parents[2] / "docs/operations.md").read_text()
    section = page.partition("\n## Icechunk\n")[2].partition("\n## ")[0]
    look, earlier, undo, expire = re.findall(r"```python\n(.*?)```", section, re.DOTALL)
    monkeypatch.chdir(output.parent)
    assert command("update", late, "-o", output) == 0
    exec(look + earlier + undo, names := {})
    assert (names["latest"].sizes["time"], names["before"].sizes["time"]) == (40, 39)
    assert history(output) == ["xdineof fill"]

    assert command("update", late, "-o", output) == 0
    assert command("refit", output) == 0
    chunks = len(list(output.glob("chunks/*")))
    exec(look + expire.replace("days=30", "days=0"), {})
    assert history(output) == ["xdineof refit"] and len(list(output.glob("chunks/*"))) < chunks
    xr.testing.assert_equal(opened(output, "observations").sst.load(), DATA.sst)


@slow
def test_workers_write_one_in_a_bucket_and_no_secret_is_stored(s3, late, tmp_path, monkeypatch):
    secret, output = "dummy-secret-0123456789", s3.url("sst.icechunk")
    options = json.dumps(s3.options | {"secret": secret})
    with dask_cluster(2, env=s3.env) as cluster, monkeypatch.context() as patch:
        patch.setattr(committing, "encode", None)  # In this process only.
        where = ["-o", output, "--scheduler", cluster.address]
        source = save(FIRST, tmp_path / "in.nc")
        assert command("fill", source, *where, *FIT, "--storage-options", options) == 0
        assert command("update", late, *where) == 0
    assert command("refit", output) == 0
    assert history(output) == ["xdineof fill", "xdineof update", "xdineof refit"]
    xr.testing.assert_equal(opened(output, "observations").sst.load(), DATA.sst)
    assert s3.location().children() == ["sst.icechunk"]
    stored = [s3.location(key).read_bytes() for key in s3.location().files()]
    assert not any(secret.encode() in data for data in stored)
    assert secret not in str(opened(output).attrs)
