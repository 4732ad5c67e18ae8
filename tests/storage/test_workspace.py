import errno
import itertools
import json
import os

import numpy as np
import pytest
import xarray as xr

from storage.runs import NEW, OLD, command, netcdf, read, write
from xdineof.errors import InputError
from xdineof.storage import publishing
from xdineof.storage.locations import Location
from xdineof.storage.workspace import Workspace

RUN = {"inputs": ["a.nc"], "settings": {"seed": 0}}


def opened(output, mode="create", inputs=(), scratch=None):
    return Workspace.open(output, mode=mode, inputs=inputs, scratch=scratch)


def interrupted(output, mode="create", scratch=None, error=KeyboardInterrupt):
    with pytest.raises(error), opened(output, mode, scratch=scratch) as ws:
        ws.begin(RUN)
        ws.save("fit/3", b"modes")
        write(ws.draft, NEW)
        (ws.scratch / "staged").write_bytes(b"")
        raise error
    return ws


def refused(output, mode, match, **options):
    with pytest.raises(InputError, match=match), opened(output, mode, **options):
        pass


@pytest.fixture
def here(tmp_path):
    return Location.parse(tmp_path)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_real_stores_are_created_and_replaced(place):
    for mode, length in [("create", 40), ("overwrite", 3)]:
        data = xr.Dataset({"sst": ("t", np.arange(length) + 1.0)}, attrs={"xdineof_version": "1"})
        with opened(place / "out [1].zarr", mode) as ws:
            ws.begin(RUN)
            data.to_zarr(ws.draft.zarr_store(), encoding={"sst": {"chunks": 1}})
            xr.Dataset({"scalar": 1.5}).to_zarr(ws.draft.zarr_store(), group="model")
            ws.publish()
        result = place / "out [1].zarr"
        xr.testing.assert_identical(xr.open_zarr(result.zarr_store(read_only=True)), data)
        assert len((result / "sst/c").files()) == length
        assert place.children() == ["out [1].zarr"]


def test_metadata_follows_what_it_describes():
    names = ["zarr.json", "model/zarr.json", "model/u/zarr.json", "model/u/c/0", "sst/zarr.json"]
    assert publishing._waves(names) == [
        ["model/u/c/0"],
        ["model/u/zarr.json", "sst/zarr.json"],
        ["model/zarr.json"],
        ["zarr.json"],
    ]


def test_files_and_stores_replace_each_other(place, tmp_path_factory):
    file = netcdf(tmp_path_factory.mktemp("made") / "a.nc", xdineof_version="1")
    for how in [file, file, "store", file]:
        command(place / "out", "overwrite", how)
        assert read(place / "out") == (NEW if how == "store" else file.read_bytes())
        assert all(name.partition("/")[0] == "out" for name in place.files())
    assert place.files() == ["out"]


def test_unfinished_writes_are_not_published(here):
    litter = here / f"out.work/draft/sst/c/0.{'a' * 32}.partial"
    command(here / "out", "create", before_publishing=lambda: litter.write_bytes(b""))
    assert read(here / "out") == NEW


@pytest.mark.parametrize("hide", [False, True])
def test_changes_need_no_new_root_and_never_list_the_store(place, hide, monkeypatch):
    write(place / "out", OLD)
    files = Location.files
    with monkeypatch.context() as patch, opened(place / "out", "update") as ws:
        patch.setattr(Location, "files", lambda at: files(at) if at == ws.draft else 1 / 0)
        ws.begin(RUN)
        write(ws.draft, {"sst/c/2": b"revised"})
        ws.publish_changes(hide)
    assert read(place / "out") == {**OLD, "sst/c/2": b"revised"}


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

    write(s3.location("out"), OLD)
    with monkeypatch.context() as patch:
        patch.setattr(S3FileSystem, "_call_s3", flaky)
        command(s3.location("out"), "overwrite")
    assert next(count) > 10
    assert read(s3.location()) == {f"out/{name}": data for name, data in NEW.items()}


class TestResuming:
    @pytest.mark.parametrize("error", [KeyboardInterrupt, OSError])
    def test_an_equal_run_keeps_the_work(self, place, error):
        interrupted(place / "out", error=error)
        with opened(place / "out") as ws:
            assert ws.begin(dict(reversed(RUN.items()))) == "resumed"
            assert (ws.load("fit/3"), ws.load("fit/4")) == (b"modes", None)
            assert read(ws.draft) == NEW
            assert (ws.scratch / "staged").exists()

    def test_another_run_says_what_changed(self, place, caplog):
        interrupted(place / "out")
        with opened(place / "out") as ws:
            assert ws.begin({**RUN, "settings": {"seed": 1}}) == "fresh"
            assert ws.load("fit/3") is None
            assert not ws.draft.exists() and not (ws.scratch / "staged").exists()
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
        write(here / "out", OLD)
        interrupted(here / "out", "update")
        write(here / "out", NEW)
        with opened(here / "out", "update") as ws:
            assert ws.begin(RUN) == "fresh"

    def test_bad_input_leaves_nothing(self, place):
        interrupted(place / "out", scratch=place / "tmp", error=InputError)
        assert place.files() == []

    def test_a_mistyped_repeat_costs_no_work(self, here):
        write(here / "out", OLD)
        interrupted(here / "out", "overwrite")
        refused(here / "out", "create", "--overwrite")
        with pytest.raises(InputError), opened(here / "out", "overwrite"):
            raise InputError("no such variable")
        interrupted(here / "out", "overwrite", error=InputError)
        with opened(here / "out", "overwrite") as ws:
            assert ws.begin(RUN) == "resumed"

    def test_an_output_that_appears_meanwhile_is_spared_and_so_is_the_work(self, here):
        with pytest.raises(InputError, match="exists"):
            command(here / "out", "create", before_publishing=lambda: write(here / "out", OLD))
        assert read(here / "out") == OLD
        assert command(here / "out", "overwrite") == "resumed"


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
            *(
                ({**{f"out/{k}": v for k, v in OLD.items()}, f"out/{name}": b"x"}, name)
                for name in ["notes.txt", "sst/c/plot.png", "2024/1"]
            ),
        ],
    )
    def test_overwrite_spares_what_is_not_ours(self, place, files, match):
        write(place, files)
        refused(place / "out", "overwrite", match)
        assert read(place) == files

    def test_overwrite_spares_a_foreign_netcdf(self, place, tmp_path_factory):
        (place / "out.nc").upload(netcdf(tmp_path_factory.mktemp("made") / "a.nc", title="mine"))
        refused(place / "out.nc", "overwrite", "not an xdineof result")

    def test_update_needs_a_store(self, place):
        refused(place / "a/out", "update", "does not exist")
        assert place.children() == []

    @pytest.mark.parametrize("name", ["out", "out/", "out/sst", "out#sst", "out.work/draft"])
    def test_inputs_are_never_replaced(self, place, name):
        write(place / "out", OLD)
        refused(place / "out", "overwrite", "holds the input", inputs=[f"{place.url}/{name}"])

    def test_inputs_are_found_behind_globs(self, place, tmp_path_factory):
        file = netcdf(tmp_path_factory.mktemp("made") / "a.nc", xdineof_version="1")
        (place / "out.nc").upload(file)
        refused(place / "out.nc", "overwrite", "holds the input", inputs=[f"{place.url}/*.nc"])

    def test_inputs_are_found_behind_links(self, here, tmp_path):
        write(here / "out", OLD)
        (tmp_path / "link").symlink_to("out")
        refused(here / "out", "overwrite", "holds the input", inputs=[str(tmp_path / "link")])
        refused(here / "link", "overwrite", "holds the input", inputs=[str(tmp_path / "out/sst")])

    def test_neighbours_are_not_inputs(self, here):
        inputs = [here.path, f"{here}/out2", "https://127.0.0.1/out"]
        with opened(here / "out", inputs=inputs) as ws:
            assert ws.begin(RUN) == "fresh"

    def test_a_linked_output_is_replaced_where_it_lies(self, here, tmp_path):
        write(here / "disk/out", OLD)
        (tmp_path / "link").symlink_to("disk/out")
        command(here / "link", "overwrite")
        assert (tmp_path / "link").is_symlink()
        assert read(here / "disk/out") == NEW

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
