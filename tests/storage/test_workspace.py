import errno
import itertools
import json
import os
from urllib.parse import unquote

import numpy as np
import pytest
import zarr

from storage.runs import NEW, OLD, command, drafted, files_of, netcdf, read, shown, write
from xdineof.errors import InputError
from xdineof.execution.pools import task_name
from xdineof.storage import nodes, operations, placing
from xdineof.storage.bulk import Executor
from xdineof.storage.draft import IncompleteDraftError, Tasks
from xdineof.storage.locations import Location
from xdineof.storage.workspace import Workspace

RUN = {"inputs": ["a.nc"], "settings": {"seed": 0}}


def opened(output, mode="create", inputs=(), **options):
    return Workspace.open(output, mode=mode, inputs=inputs, **options)


def interrupted(output, mode="create", scratch=None, error=KeyboardInterrupt):
    with pytest.raises(error), opened(output, mode, scratch=scratch) as ws:
        ws.begin(RUN)
        ws.save("fit/3", b"modes")
        ws.write(drafted(NEW))
        (ws.scratch / "staged").write_bytes(b"")
        raise error
    return ws


def refused(output, mode, match, **options):
    with pytest.raises(InputError, match=match), opened(output, mode, **options):
        pass


@pytest.fixture
def here(tmp_path):
    return Location.parse(tmp_path)


def test_real_stores_are_created_and_replaced(place):
    for mode, values in [("create", list(range(12))), ("overwrite", NEW)]:
        command(result := place / "out [1].zarr", mode, values)
        assert shown(result) == values and result.files() == files_of(values)
        assert place.children() == ["out [1].zarr"]


def test_an_array_may_change_its_rank_or_go(place):
    with opened(place / "out") as ws:
        draft = drafted(OLD)
        for name, shape in [("flat", (2, 2)), ("deep", (2,)), ("gone/inner", (2,))]:
            zarr.create_array(draft.store, name=name, data=np.ones(shape), chunks=(1,) * len(shape))
        ws.publish(draft)
    with opened(place / "out", "overwrite") as ws:
        draft = drafted(NEW, ws.output)
        for name, shape in [("flat", (1,)), ("deep", (1, 1))]:
            zarr.create_array(draft.store, name=name, data=np.ones(shape))
        ws.publish(draft)
    more = ["flat/zarr.json", "flat/c/0", "deep/zarr.json", "deep/c/0/0"]
    assert (place / "out").files() == sorted([*files_of(NEW), *more])
    assert "gone" not in (place / "out").children()


def test_metadata_follows_what_it_describes():
    done = nodes.key_of(nodes.PUBLICATION)
    names = [done, "zarr.json", "model/u/zarr.json", "model/u/c/0"]
    assert placing.waves(names) == [["model/u/c/0"], ["model/u/zarr.json"], ["zarr.json"], [done]]


def test_a_file_replaces_a_file_but_no_store(place):
    for values in (OLD, NEW):
        command(place / "out", "overwrite", values, "file")
        assert str(np.array(values)).encode() in shown(place / "out")
        assert place.files() == ["out"]
    refused(place / "out", "overwrite", "is a NetCDF file")


def test_an_update_never_lists_the_chunks(place, monkeypatch):
    command(place / "out", "create", OLD)
    monkeypatch.delattr(Location, "files")
    command(place / "out", "update", [*OLD, 4], "append")
    assert shown(place / "out") == [*OLD, 4]


def test_many_objects_are_checked_moved_and_removed_by_the_workers(place):
    called = []

    def run(function, items):
        called.extend([task_name("", function)] * len(items))
        return list(map(function, items))

    command(place / "out", "create", OLD)
    with opened(place / "out", "overwrite") as ws:
        ws.begin(RUN, Executor(run, many_objects=True))
        write(ws.scratch, {f"array-0/c/{i}/0/0": b"" for i in range(3)})
        ws.publish(drafted(NEW, ws.output))
    assert {"secure", "place-piece", "remove-chunks", "remove"} <= set(called)
    assert place.files() == [f"out/{name}" for name in files_of(NEW)]


class TestChecking:
    @staticmethod
    def drafted_chunk(place):
        (name,) = [name for name in place.files() if unquote(name).endswith("sst/c/1")]
        return place / name

    @pytest.mark.parametrize("how", ["store", "file"])
    @pytest.mark.parametrize("damage", [Location.remove, lambda at: at.write_bytes(b"\2")])
    def test_a_lost_or_truncated_chunk_is_made_again(self, place, damage, how):
        command(place / "out", "create", NEW, how, None, lambda: damage(self.drafted_chunk(place)))
        assert b"[2 2]" in shown(place / "out") if how == "file" else shown(place / "out") == NEW

    def test_a_local_chunk_of_zeros_is_made_again(self, here):
        def damage():  # As a power cut leaves it.
            self.drafted_chunk(here).write_bytes(bytes(4))

        command(here / "out", "create", before_publishing=damage)
        assert shown(here / "out") == NEW

    def test_storage_that_keeps_losing_chunks_is_an_error(self, here, monkeypatch):
        command(here / "out", "create", OLD)
        put = operations.put

        def losing(at, data):
            if not unquote(at.path).endswith("/c/1"):
                put(at, data)

        monkeypatch.setattr(operations, "put", losing)
        with pytest.raises(IncompleteDraftError, match="go missing"):
            command(here / "out", "overwrite")
        assert shown(here / "out") == OLD

    def test_a_chunk_that_no_task_makes_is_an_error(self, here):
        draft = drafted(NEW)
        draft.tasks = [Tasks(["sst"], draft.tasks[0].render, [0])]
        with pytest.raises(IncompleteDraftError, match="lacks sst/c/1"), opened(here / "out") as ws:
            ws.publish(draft)
        assert shown(here / "out") is None

    def test_a_task_of_the_interrupted_run_writes_to_no_piece_of_its_successor(self, place):
        late = []
        with pytest.raises(KeyboardInterrupt), opened(place / "out") as ws:
            ws.begin({"settings": NEW})
            ws.write(drafted([7, 7]), lambda task, items: late.append(task) or [])
            raise KeyboardInterrupt
        assert command(place / "out", "create", before_publishing=lambda: late[0]([1])) == "resumed"
        assert shown(place / "out") == NEW

    @pytest.mark.parametrize("step", range(0, 14, 2))
    def test_a_full_disk_loses_nothing(self, here, monkeypatch, step):
        command(here / "out", "create", OLD)
        writes = itertools.count()

        def filling(write):
            def limited(*arguments):
                if next(writes) >= step:
                    raise OSError(errno.ENOSPC, "No space left on device")
                return write(*arguments)

            return limited

        with monkeypatch.context() as patch, pytest.raises((OSError, InputError)):
            for name in ("put", "_write_synced"):
                patch.setattr(operations, name, filling(getattr(operations, name)))
            command(here / "out", "update", [1, 5, 6, 7], "insert")
        with opened(here / "out", "settle"):
            assert shown(here / "out") in (OLD, [1, 5, 6, 7])

    @pytest.mark.skipif(
        not os.path.isdir("/proc/self/fd"), reason="names descriptors as Linux does"
    )
    def test_files_and_their_folders_are_synced_before_they_replace_any(self, here, monkeypatch):
        command(output := here / "out", "create", OLD)
        synced, unsynced, moved, fsync, replace = set(), [], [], os.fsync, os.replace

        def syncing(descriptor):
            fsync(descriptor)
            synced.add(os.readlink(f"/proc/self/fd/{descriptor}"))

        def replacing(source, target):
            if target.startswith(f"{output}/") and nodes.PENDING not in target:
                moved.append(target)
                needed = [source, os.path.dirname(source), output.path]
                unsynced.extend(path for path in needed if path not in synced)
                synced.discard(f"{output}/sst/c" if "/c/" in target else None)
            replace(source, target)

        monkeypatch.setattr(os, "fsync", syncing)
        monkeypatch.setattr(os, "replace", replacing)
        command(output, "overwrite")
        assert f"{output}/sst/c/1" in moved and not unsynced
        assert f"{output}/sst/c" in synced


@pytest.mark.slow
def test_passing_errors_do_not_stop_publication(s3, monkeypatch):
    from s3fs import S3FileSystem

    call, seen, count = S3FileSystem._call_s3, set(), itertools.count()

    async def flaky(self, method, *args, **kwargs):
        result = await call(self, method, *args, **kwargs)
        if (request := (method, kwargs.get("Key"))) not in seen:
            seen.add(request)
            if method.startswith(("put", "copy", "delete", "get")):
                raise OSError(errno.EIO, f"reply {next(count)} was lost")
        return result

    command(s3.location("out"), "create", OLD)
    with monkeypatch.context() as patch:
        patch.setattr(S3FileSystem, "_call_s3", flaky)
        command(s3.location("out"), "overwrite")
    assert next(count) > 10
    assert shown(s3.location("out")) == NEW
    assert s3.location().files() == [f"out/{name}" for name in files_of(NEW)]


class TestResuming:
    @pytest.mark.parametrize("error", [KeyboardInterrupt, OSError])
    def test_an_equal_run_keeps_the_work(self, place, error):
        interrupted(place / "out", error=error)
        with opened(place / "out") as ws:
            assert ws.begin(dict(reversed(RUN.items()))) == "resumed"
            assert (ws.load("fit/3"), ws.load("fit/4")) == (b"modes", None)
            assert any(unquote(name).endswith("sst/c/1") for name in place.files())
            assert (ws.scratch / "staged").exists()

    def test_another_run_says_what_changed(self, place, caplog):
        interrupted(place / "out")
        with opened(place / "out") as ws:
            assert ws.begin({**RUN, "settings": {"seed": 1}}) == "fresh"
            assert ws.load("fit/3") is None
            assert not [name for name in place.files() if unquote(name).endswith(("c/1", "staged"))]
        assert "its settings changed" in caplog.text

    def test_a_purged_scratch_is_not_trusted(self, here, caplog):
        interrupted(here / "out", scratch=here / "tmp").scratch.remove()
        with opened(here / "out", scratch=here / "tmp") as ws:
            assert ws.begin(RUN) == "fresh"
        assert "its scratch changed" in caplog.text

    def test_a_former_scratch_is_cleared_too(self, place):
        (place / "a/theirs").write_bytes(b"")
        interrupted(place / "out", scratch=place / "a")
        with opened(place / "out", scratch=place / "b") as ws:
            assert ws.begin(RUN) == "fresh"
        assert place.files() == ["a/theirs"]

    def test_outputs_do_not_share_a_scratch(self, here):
        first, second = (interrupted(here / name, scratch=here / "tmp") for name in "ab")
        assert first.scratch != second.scratch

    def test_an_update_of_a_store_that_changed_starts_afresh(self, here):
        command(here / "out", "create", OLD)
        interrupted(here / "out", "update")
        (here / "out").remove()
        command(here / "other", "create")
        os.rename((here / "other").path, (here / "out").path)
        with opened(here / "out", "update") as ws:
            assert ws.begin(RUN) == "fresh"

    def test_a_damaged_checkpoint_is_not_there(self, here):
        interrupted(here / "out")
        (name,) = [name for name in here.files() if name.endswith("fit/3")]
        (here / name).write_bytes((here / name).read_bytes()[:-1])
        with opened(here / "out") as ws:
            assert ws.begin(RUN) == "resumed" and ws.load("fit/3") is None

    def test_bad_input_leaves_nothing(self, place):
        interrupted(place / "out", scratch=place / "tmp", error=InputError)
        assert place.files() == []

    def test_a_mistyped_repeat_costs_no_work(self, here):
        command(here / "out", "create", OLD)
        interrupted(here / "out", "overwrite")
        refused(here / "out", "create", "--overwrite")
        with pytest.raises(InputError), opened(here / "out", "overwrite"):
            raise InputError("no such variable")
        interrupted(here / "out", "overwrite", error=InputError)
        with opened(here / "out", "overwrite") as ws:
            assert ws.begin(RUN) == "resumed"

    def test_an_output_that_appears_meanwhile_is_spared_and_so_is_the_work(self, here):
        theirs = {"thesis.tex": b"x"}
        with pytest.raises(InputError, match="exists"):
            command(here / "out", "create", before_publishing=lambda: write(here / "out", theirs))
        assert read(here / "out") == theirs
        (here / "out").remove()
        assert command(here / "out", "create") == "resumed"


class TestGuards:
    def test_create_takes_an_empty_folder_only(self, here):
        os.mkdir((here / "out").path)
        command(here / "out", "create")
        refused(here / "out", "create", "--overwrite")

    @pytest.mark.parametrize(
        ("files", "match"),
        [
            ({"out/thesis.tex": b"x"}, "not an xdineof result"),
            ({"out": b"text"}, "not an xdineof result"),
            ({"out/zarr.json": b'{"attributes": {}}'}, "not an xdineof result"),
            ({"out/zarr.json": b"[1"}, "not an xdineof result"),
            ({"out.work/mine.txt": b"x"}, "work folder"),
            ({"out.work": b"x"}, "work folder"),
        ],
    )
    def test_overwrite_spares_what_is_not_ours(self, place, files, match):
        write(place, files)
        refused(place / "out", "overwrite", match)
        assert read(place) == files

    def test_files_that_are_not_ours_outlast_a_replacement(self, place):
        command(place / "out", "create", OLD)
        theirs = {"notes.txt": b"x", "sst/c/plot.png": b"y", "2024/1": b"z"}
        write(place / "out", theirs)
        command(place / "out", "overwrite")
        assert theirs.items() <= read(place / "out").items()

    def test_overwrite_spares_a_foreign_netcdf(self, place, tmp_path_factory):
        (place / "out.nc").upload(netcdf(tmp_path_factory.mktemp("made") / "a.nc", title="mine"))
        refused(place / "out.nc", "overwrite", "not an xdineof result")

    def test_update_needs_a_store(self, place):
        refused(place / "a/out", "update", "does not exist")
        assert place.children() == []

    @pytest.mark.parametrize("name", ["out", "out/", "out/sst", "out#sst", "out.work/scratch"])
    def test_inputs_are_never_replaced(self, place, name):
        command(place / "out", "create", OLD)
        refused(place / "out", "overwrite", "holds the input", inputs=[f"{place.url}/{name}"])

    def test_inputs_are_found_behind_globs(self, place, tmp_path_factory):
        file = netcdf(tmp_path_factory.mktemp("made") / "a.nc", xdineof_version="1")
        (place / "out.nc").upload(file)
        refused(place / "out.nc", "overwrite", "holds the input", inputs=[f"{place.url}/*.nc"])

    def test_inputs_are_found_behind_links(self, here, tmp_path):
        command(here / "out", "create", OLD)
        (tmp_path / "link").symlink_to("out")
        refused(here / "out", "overwrite", "holds the input", inputs=[str(tmp_path / "link")])
        refused(here / "link", "overwrite", "holds the input", inputs=[str(tmp_path / "out/sst")])

    def test_neighbours_are_not_inputs(self, here):
        inputs = [here.path, f"{here}/out2", "https://127.0.0.1/out"]
        with opened(here / "out", inputs=inputs) as ws:
            assert ws.begin(RUN) == "fresh"

    def test_a_linked_output_is_replaced_where_it_lies(self, here, tmp_path):
        command(here / "disk/out", "create", OLD)
        (tmp_path / "link").symlink_to("disk/out")
        command(here / "link", "overwrite")
        assert (tmp_path / "link").is_symlink()
        assert shown(here / "disk/out") == NEW

    def test_the_current_folder_is_not_replaced(self, here, monkeypatch):
        monkeypatch.chdir(here.path)
        refused(Location.parse("."), "create", "current folder")

    def test_scratch_stays_out_of_the_output(self, here):
        refused(here / "out", "create", "lies in the output", scratch=here / "out/tmp")

    def test_unwritable_places_are_explained(self, here):
        (here / "file").write_bytes(b"")
        refused(here / "file/out", "create", "writable folder")
        refused(here / "out", "create", "writable folder", scratch=here / "file")
        refused(Location.parse("http://127.0.0.1/out"), "create", "cannot write to")
        assert here.children() == ["file"]

    def test_buckets_are_neither_made_nor_replaced(self, s3):
        absent = Location.parse("s3://absent-bucket/out", s3.options)
        refused(absent, "create", "create the bucket")
        refused(s3.location("out"), "create", "create the bucket", scratch=absent)
        refused(s3.location(), "overwrite", "whole bucket")
        assert not absent.parent.exists() and s3.location().files() == []

    def test_denied_access_is_explained(self, s3):
        rule = {"Effect": "Deny", "Principal": "*", "Action": "s3:PutObject"}
        rule["Resource"] = f"arn:aws:s3:::{s3.bucket}/*"
        policy = json.dumps({"Version": "2012-10-17", "Statement": [rule]})
        s3.location().fs.call_s3("put_bucket_policy", Bucket=s3.bucket, Policy=policy)
        refused(s3.location("out"), "create", "access is denied")

    def test_incomplete_credentials_and_misspelt_options_are_explained(self, s3, monkeypatch):
        misspelt = Location.parse(s3.url("out"), {**s3.options, "endpont": "x"})
        refused(misspelt, "create", "correct --storage-options")
        monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
        incomplete = Location.parse(s3.url("out"), {"endpoint_url": s3.endpoint})
        refused(incomplete, "create", "give credentials")
