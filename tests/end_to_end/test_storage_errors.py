"""Requests to a bucket fail now and then, beyond what its own client rides out."""

import errno
from collections import Counter

import pytest
import s3fs

from archives import QUICK, assert_same_result, command, load, save, sea
from xdineof.storage import retry


@pytest.fixture
def bucket(s3, monkeypatch):
    monkeypatch.setattr(retry, "PAUSES", (0.001,) * len(retry.PAUSES))
    return s3


def disturb(monkeypatch, fails):
    """Make the requests that `fails` picks raise. Writes do so after they have taken effect."""
    call, failed = s3fs.S3FileSystem._call_s3, Counter()

    async def flaky(self, method, *args, **kwargs):
        if not fails(method, kwargs.get("Key") or kwargs.get("Prefix", "")):
            return await call(self, method, *args, **kwargs)
        failed[method] += 1
        if method == "put_object" and failed[method] % 2:
            await call(self, method, *args, **kwargs)
        raise OSError(errno.EIO, "the connection broke")

    monkeypatch.setattr(s3fs.S3FileSystem, "_call_s3", flaky)
    return failed


@pytest.mark.slow
def test_passing_errors_change_nothing(bucket, tmp_path, monkeypatch):
    data, calm = sea(40), tmp_path / "calm.zarr"
    for name, part in (("first.nc", slice(34)), ("next.nc", slice(30, None))):
        bucket.location(name).upload(save(data.isel(time=part), tmp_path / name))
    assert command("fill", tmp_path / "first.nc", "-o", calm, *QUICK) == 0
    assert command("update", tmp_path / "next.nc", "-o", calm) == 0

    seen = Counter()

    def now_and_then(method, key):
        seen[method, key] += 1
        return seen[method, key] % 7 == 1

    with monkeypatch.context() as patch:
        failed = disturb(patch, now_and_then)
        where = ["-o", bucket.url("out.zarr"), "--storage-options", bucket.options_json]
        where += ["--scratch", bucket.url("scratch")]
        assert command("fill", bucket.url("first.nc"), *where, *QUICK) == 0
        assert command("update", bucket.url("next.nc"), *where) == 0
    assert {"get_object", "put_object", "copy_object", "list_objects_v2"} <= set(failed)
    assert_same_result(bucket.url("out.zarr"), calm, storage_options=bucket.options)
    assert bucket.location().children() == ["first.nc", "next.nc", "out.zarr"]


@pytest.mark.slow
def test_an_outage_stops_an_update_that_then_resumes(bucket, tmp_path, monkeypatch, capsys):
    data, store = sea(40), bucket.url("out.zarr")
    where = ["-o", store, "--storage-options", bucket.options_json]
    assert (
        command("fill", save(data, tmp_path / "in.nc"), "--end", "2020-05-04", *where, *QUICK) == 0
    )
    before = load(store, storage_options=bucket.options)
    with monkeypatch.context() as patch:
        disturb(patch, lambda method, key: method == "put_object" and "/sst/c/" in key)
        assert command("update", tmp_path / "in.nc", *where) == 1
    assert load(store, storage_options=bucket.options).identical(before)

    assert command("update", tmp_path / "in.nc", *where) == 0
    assert "Resuming" in capsys.readouterr().err
    assert load(store, "observations", storage_options=bucket.options).sst.equals(data.sst)
