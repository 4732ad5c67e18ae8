"""Real commands on a store that is the only copy, with publications that go wrong."""

import shutil
from collections import Counter
from urllib.parse import unquote

import pytest
import s3fs
import xarray as xr
import zarr
from distributed import Client, get_task_stream

from archives import command, load, save, sea
from services import dask_cluster
from xdineof.errors import InputError
from xdineof.output.result import Result
from xdineof.storage import bulk, lock, operations, pieces, placing
from xdineof.storage.locations import Location
from xdineof.storage.nodes import PENDING
from xdineof.storage.workspace import Workspace

slow = pytest.mark.slow
FIT = ["--method", "dineof", "--modes", "2", "--filter-alpha", "0"]
DATA = sea(40, 64, 72)
"""Its chunks are 16 images deep."""


@pytest.fixture(params=["local", pytest.param("s3", marks=slow)])
def output(request, tmp_path):
    """A store that lacks one early image, and whose input is gone."""
    local = request.param == "local"
    url = str(tmp_path / "o.zarr") if local else request.getfixturevalue("s3").url("o.zarr")
    assert command("fill", save(DATA.drop_isel(time=3), tmp_path / "in.nc"), "-o", url, *FIT) == 0
    (tmp_path / "in.nc").unlink()
    return url


@pytest.fixture
def before(monkeypatch):
    """After `before(module, name, event)`, the event precedes the first call that `when` picks."""
    monkeypatch.setattr(bulk, "_REQUESTS_AT_ONCE", 1)
    monkeypatch.setattr(lock, "_is_running", lambda pid, started: False)

    def arm(module, name, event, when=lambda *arguments: True):
        function, waiting = getattr(module, name), [event]

        def wrapper(*arguments, **options):
            if when(*arguments) and waiting:
                waiting.pop()()
            return function(*arguments, **options)

        monkeypatch.setattr(module, name, wrapper)

    return arm


def die():
    raise RuntimeError("killed")


def live(key):
    return lambda target, *_: target.path.endswith(f"o.zarr/{key}")


def assert_holds(output, expected):
    xr.testing.assert_equal(load(output, "observations").sst, expected.sst)
    assert not Location.parse(f"{output}/{PENDING}").exists()


@pytest.mark.slow
def test_an_update_dies_while_moving_and_someone_looks_at_the_store(output, before, tmp_path):
    late = save(DATA.isel(time=[3]), tmp_path / "late.nc")
    before(operations, "move", die, live("observations/sst/c/1/0/0"))
    assert command("update", late, "-o", output) == 1
    for look in (zarr.open, load):
        with pytest.raises((TypeError, ValueError), match="xdineof is replacing this store"):
            look(output)
    with pytest.raises(ValueError):
        zarr.open_array(f"{output}/observations/sst", mode="r")
    assert command("average", output, "-o", tmp_path / "means.csv") == 2
    Location.parse(f"{output}.work").remove()
    Location.parse(f"{output}/zarr.json").remove()
    zarr.open(output)

    late.unlink()
    assert command("refit", output) == 0
    assert_holds(output, DATA)


def test_a_refit_dies_once_it_is_decided_and_its_work_folder_expires(output, before):
    before(placing, "complete", die)
    assert command("refit", output, "--seed", "1") == 1
    xr.testing.assert_equal(load(output, "observations").sst, DATA.sst.drop_isel(time=3))
    Location.parse(f"{output}.work").remove()
    with Workspace.open(Location.parse(output), mode="settle", inputs=[]):
        assert '"seed": 1' in load(output).settings
    assert_holds(output, DATA.drop_isel(time=3))


def test_a_refit_replaces_nothing_by_a_draft_that_has_lost_a_chunk(output, before):
    def lose():
        folder = Location.parse(output).parent
        copies = [
            name for name in folder.files() if unquote(name).endswith("/observations/sst/c/0/0/0")
        ]
        (drafted,) = set(copies) - {"o.zarr/observations/sst/c/0/0/0"}
        (folder / drafted).remove()

    before(Workspace, "publish", lose)
    assert command("refit", output) == 0
    assert_holds(output, DATA.drop_isel(time=3))


@pytest.mark.parametrize("output", ["local"], indirect=True)
@pytest.mark.parametrize("damage", ["missing", "truncated"])
@pytest.mark.slow
def test_a_damaged_chunk_of_observations_is_not_published_as_a_gap(output, damage, capsys):
    chunk = Location.parse(f"{output}/observations/sst/c/0/0/0")
    sound = chunk.read_bytes()
    chunk.remove() if damage == "missing" else chunk.write_bytes(sound[:-9])
    assert command("refit", output) == 2
    assert "observations/sst/c/0/0/0 is missing from" in capsys.readouterr().err
    chunk.write_bytes(sound)
    assert_holds(output, DATA.drop_isel(time=3))


def test_a_task_that_outlived_its_client_changes_nothing(store, before, tmp_path, monkeypatch):
    stalled = []
    with monkeypatch.context() as patch:
        patch.setattr(pieces, "write_piece", lambda *call: stalled.append(call) or die())
        assert command("fill", save(DATA + 100, tmp_path / "wrong.nc"), "-o", store, *FIT) == 1
    before(Workspace, "publish", lambda: [pieces.write_piece(*call) for call in stalled])
    assert command("fill", save(DATA, tmp_path / "in.nc"), "-o", store, *FIT) == 0
    assert stalled
    assert_holds(store, DATA)


@pytest.mark.parametrize("at", ["delete", "move"])
@pytest.mark.slow
def test_a_writer_that_stalls_while_publishing_spares_its_successor(output, before, tmp_path, at):
    """The successor completes the shortening refit, and then brings the dropped chunks back."""

    def succeed():
        assert command("update", save(DATA, tmp_path / "all.nc"), "-o", output) == 0

    delete = "_delete_version" if output.startswith("s3") else "discard"
    chunk = f"observations/sst/c/{2 if at == 'delete' else 0}/0/0"
    before(operations, delete if at == "delete" else "move", succeed, live(chunk))
    command("refit", output, "--end", str(DATA.time.values[20])[:10])
    assert_holds(output, DATA)


@slow
def test_the_workers_check_and_move_the_chunks(s3, tmp_path, monkeypatch):
    requests, call = Counter(), s3fs.S3FileSystem._call_s3

    async def counted(self, method, *args, **kwargs):
        requests[method, "/sst/c/" in kwargs.get("Key", "") and "sources" not in kwargs["Key"]] += 1
        return await call(self, method, *args, **kwargs)

    source, url = save(DATA, tmp_path / "in.nc"), s3.url("o.zarr")
    with (
        dask_cluster(2, env=s3.env) as cluster,
        Client(cluster.address, set_as_default=False) as observer,
        monkeypatch.context() as patch,
        get_task_stream(observer) as stream,
    ):
        patch.setattr(s3fs.S3FileSystem, "_call_s3", counted)
        assert command("fill", source, "-o", url, *FIT, "--scheduler", cluster.address) == 0
    names = " ".join(str(task["key"]) for task in stream.data)
    assert "secure" in names and "place-piece" in names
    assert requests["copy_object", False] and not any(of_cube for _, of_cube in requests)
    assert_holds(url, DATA)


def test_an_unfinished_result_among_the_inputs_is_passed_over(tmp_path, before):
    fill = ["fill", save(DATA, tmp_path / "in/a.nc").parent, "-o", tmp_path / "in/o.zarr", *FIT]
    before(operations, "move", die, live("sst/c/1/0/0"))
    assert command(*fill) == 1
    shutil.rmtree(tmp_path / "in/o.zarr.work")
    assert command(*fill) == 0
    assert_holds(tmp_path / "in/o.zarr", DATA)


@pytest.mark.parametrize("output", ["local"], indirect=True)
def test_our_own_readers_can_tell_that_images_have_moved(output, tmp_path):
    reader = Result.open(Location.parse(output))
    assert (
        command("update", save(sea(41, 64, 72).isel(time=[40]), tmp_path / "a.nc"), "-o", output)
        == 0
    )
    reader.require_unchanged()
    assert command("update", save(DATA.isel(time=[3]), tmp_path / "b.nc"), "-o", output) == 0
    with pytest.raises(InputError, match="replaced while it was read"):
        reader.require_unchanged()
