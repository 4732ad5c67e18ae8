import errno
import functools
import http.server
import pickle
import threading

import fsspec
import pytest
import zarr

from xdineof.errors import InputError
from xdineof.storage.locations import Location, redact
from xdineof.storage.retry import retrying


def test_local_paths_become_absolute(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    for text in ["a?b=1", "./a?b=1/", "~/a?b=1", f"file://{tmp_path}/a?b=1", tmp_path / "a?b=1"]:
        location = Location.parse(text, {"anon": True})
        assert location.is_local and location.name == "a?b=1"
        assert str(location) == location.path == f"{tmp_path}/a?b=1"


def test_options_reach_only_their_protocol():
    options = {"anon": True, "s3": {"anon": False}, "https": {"block_size": 0}, "gs": {"a": 1}}
    assert Location.parse("s3://b/k", options).options == {"anon": False}
    assert Location.parse("http://127.0.0.1/k", options).options == {"block_size": 0}


@pytest.mark.parametrize(
    ("text", "match"),
    [("", "not a path"), ("s3://", "no bucket"), ("s4://b/k", "unknown protocol")],
)
def test_bad_urls(text, match):
    with pytest.raises(InputError, match=match):
        Location.parse(text)


def test_a_missing_driver_names_its_extra(monkeypatch):
    def absent(protocol):
        raise ImportError(protocol)

    monkeypatch.setattr(fsspec, "get_filesystem_class", absent)
    with pytest.raises(InputError, match=r"xdineof\[gcs\]"):
        Location.parse("gs://bucket/key")


def test_files_are_written_read_and_removed(place, tmp_path_factory):
    source = tmp_path_factory.mktemp("source") / "file"
    source.write_bytes(b"uploaded")
    file = pickle.loads(pickle.dumps(place / "a/b/c"))
    assert not file.exists()
    file.write_bytes(b"first")
    file.upload(source)
    assert file.read_bytes() == b"uploaded"
    assert (place.files(), place.children()) == (["a/b/c"], ["a"])
    for _ in range(2):
        (place / "a").remove()
    assert place.files() == []


@pytest.mark.parametrize("name", ["a", "a*", "[ab]"])
def test_removal_takes_names_literally(place, name):
    for key in [*(f"{name}/{index}" for index in range(18)), "ab/0", "b/0"]:
        (place / key).write_bytes(b"")
    (place / name).remove()
    assert place.files() == ["ab/0", "b/0"]


def test_other_file_systems_work_too(tmp_path):
    from storage.runs import NEW, command, shown

    folder = Location.parse(f"memory://{tmp_path.name}")
    for mode in ["create", "overwrite"]:
        command(folder / "out", mode)
    assert shown(folder / "out") == NEW and folder.children() == ["out"]
    folder.remove()
    assert not folder.exists()


def test_listings_see_other_writers(s3):
    folder = s3.location("folder")
    (folder / "a").write_bytes(b"")
    assert folder.children() == ["a"]
    fsspec.filesystem("s3", skip_instance_cache=True, **s3.options).pipe(f"{folder.path}/b", b"")
    assert folder.children() == ["a", "b"] and (folder / "b").exists()


def test_zarr_stores_can_be_sent_to_workers(place):
    store = pickle.loads(pickle.dumps((place / "a.zarr").zarr_store()))
    zarr.create_array(store, shape=(2,), dtype="i4")[:] = 7
    array = zarr.open_array((place / "a.zarr").zarr_store(read_only=True), mode="r")
    assert list(array[:]) == [7, 7]


def test_http_with_options_for_a_bucket_and_a_passing_error(tmp_path):
    faults = [503]

    class Handler(http.server.SimpleHTTPRequestHandler):
        def do_GET(self):
            return self.send_error(faults.pop()) if faults else super().do_GET()

    (tmp_path / "a.nc").write_bytes(b"data")
    handler = functools.partial(Handler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        host = f"127.0.0.1:{server.server_port}"
        options = {"anon": True, "client_kwargs": {"region_name": "x"}}
        try:
            file = Location.parse(f"http://me:hunter2@{host}/?sig=abc", options) / "a.nc"
            assert file.read_bytes() == b"data"
            assert not (file.parent / "b.nc").exists()
        finally:
            server.shutdown()
    assert (repr(file), file.name) == (f"Location('http://{host}/a.nc')", "a.nc")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("at https://me:p@ss@host/a.nc now", "at https://host/a.nc now"),
        ("s3://AKIA:se/cret@bucket/key", "s3://bucket/key"),
        ("'https://host/a.nc?X-Amz-Signature=f00&b=1'.", "'https://host/a.nc'."),
        ("https://host/a.nc?opaquetoken: denied", "https://host/a.nc: denied"),
        ("https://host/a.nc?token=f00#mask", "https://host/a.nc#mask"),
        ("GET /a.nc?sig=f00&b=1", "GET /a.nc?sig=***&b=1"),
        ("s3://bucket/day_??.nc", None),
        ("s3://bucket/day_?/year=2020/a.nc", None),
        ("http://host:8080/a@b.nc", None),
        ("mail me@example.org? x=1", None),
    ],
)
def test_urls_are_redacted(text, expected):
    assert redact(text) == (expected or text)


def test_secret_values_are_redacted(monkeypatch):
    monkeypatch.setenv("AWS_SESSION_TOKEN", "from-the-environment")
    options = {"s3": {"secret": "a/b+c", "region": "north"}, "gs": {"token": "anon"}}
    Location.parse(
        "https://me:hunter2@host/a", {**options, "headers": {"Authorization": "Bearer t0k3n"}}
    )
    text = "a/b+c a%2Fb%2Bc from-the-environment hunter2 t0k3n north anon"
    assert redact(text) == "*** *** *** *** *** north anon"


def failing(error, times):
    calls = []

    def function(value):
        calls.append(value)
        if len(calls) <= times:
            raise error
        return value

    return function, calls


def test_passing_errors_are_retried_but_not_for_ever():
    from aiohttp import ServerDisconnectedError
    from botocore.exceptions import EndpointConnectionError

    passing = [OSError(errno.EIO, ""), TimeoutError(), ConnectionResetError()]
    for error in [*passing, ServerDisconnectedError(), EndpointConnectionError(endpoint_url="")]:
        assert retrying(failing(error, 2)[0], value=5) == 5
        with pytest.raises(type(error)):
            retrying(failing(error, 99)[0], 5)


@pytest.mark.parametrize(
    "error",
    [FileNotFoundError(), PermissionError(), OSError(errno.ENOSPC, ""), InputError(), KeyError()],
)
def test_lasting_errors_are_not_retried(error):
    function, calls = failing(error, 1)
    with pytest.raises(type(error)):
        retrying(function, 5)
    assert calls == [5]
