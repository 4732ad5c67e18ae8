"""Each kind of object store does all that a disk does."""

import json

import pytest
import xarray as xr

import xdineof
from archives import QUICK, command, load, save_daily, sea
from xdineof.commands.published import open_published
from xdineof.errors import InputError
from xdineof.storage import nodes
from xdineof.storage.lock import Lock

pytestmark = pytest.mark.slow
CLOUDS = ("seaweedfs", "gcs", "azure")


def group_of(location, group):
    store = location.zarr_store(read_only=True)
    return xr.open_zarr(store, group=group, chunks=None, consolidated=False).load()


@pytest.mark.parametrize("name", ["out.zarr", "out.icechunk"])
@pytest.mark.parametrize("cloud", CLOUDS)
def test_a_fill_an_update_and_a_shortening_refit_equal_those_on_a_disk(
    bucket_on, cloud, name, tmp_path
):
    bucket, data = bucket_on(cloud), sea(20, 64, 128)
    days = sorted(save_daily(data, tmp_path / "in").iterdir())
    late = days[3].rename(tmp_path / days[3].name)
    for path in set(days) - {days[3]}:
        bucket.location(f"in/{path.name}").upload(path)
    bucket.location(f"late/{late.name}").upload(late)
    for top, flags in ((tmp_path, []), (bucket.url(), bucket.flags)):
        output, workers = f"{top}/{name}", ["--workers", 2] if flags else []
        assert command("fill", f"{top}/in", "-o", output, *QUICK, *flags, *workers) == 0
        assert command("update", f"{top}/late" if flags else late, "-o", output, *flags) == 0
        assert command("refit", output, "--end", days[9].stem, *flags) == 0
    for group in (None, "observations"):
        ours, expected = group_of(bucket.location(name), group), load(tmp_path / name, group)
        xr.testing.assert_allclose(ours, expected, rtol=0, atol=1e-3)
    assert ours.sst.equals(data.sst[:10])
    assert bucket.top_names() == ["in", "late", name]
    assert not bucket.location(f"{name}/{nodes.PENDING}").files()
    means = xdineof.average(bucket.url(name), storage_options=bucket.options)
    xr.testing.assert_allclose(means, xdineof.average(tmp_path / name), atol=1e-3)


@pytest.mark.parametrize("cloud", CLOUDS)
def test_a_store_is_an_input_and_a_file_replaces_a_file(bucket_on, cloud, tmp_path):
    bucket, data = bucket_on(cloud), sea(14)
    data.to_zarr(bucket.location("in.zarr").zarr_store(), consolidated=False)
    words = ["fill", bucket.url("in.zarr"), "-o", bucket.url("out.nc"), *QUICK, *bucket.flags]
    assert command(*words, "--summary", bucket.url("summary.json")) == 0
    assert command(*words) == 2
    assert command(*words, "--overwrite", "--keep-observed") == 0
    filled = open_published(bucket.location("out.nc")).sst
    assert filled.where(data.sst.notnull()).equals(data.sst) and filled.count() > data.sst.count()
    assert json.loads(bucket.location("summary.json").read_bytes())["action"] == "filled"
    assert bucket.top_names() == ["in.zarr", "out.nc", "summary.json"]


def test_emptied_folders_that_are_still_listed_count_for_nothing(bucket_on, source):
    bucket = bucket_on("seaweedfs")
    words = ["fill", source, "-o", bucket.url("out.zarr"), "--modes", 2, *bucket.flags]
    assert command(*words, "--method", "dineofoi", "--write-scales") == 0
    assert "out.zarr.work" in bucket.location().children()
    assert command(*words, "--method", "dineofoi", "--write-scales") == 2
    for _ in range(2):  # The first removes arrays, whose folders the second then meets.
        assert command(*words, "--overwrite") == 0
    bucket.location("out.zarr").remove()
    assert command(*words) == 0


@pytest.mark.parametrize("cloud", CLOUDS)
def test_a_second_writer_is_refused(bucket_on, cloud):
    bucket = bucket_on(cloud)
    first, second = (Lock(bucket.location("out.work"), bucket.location("out")) for _ in range(2))
    first.acquire()
    with pytest.raises(InputError, match="is being written by another run"):
        second.acquire()
    first.release()
    second.acquire()
    second.release()
    assert bucket.location().files() == []


@pytest.mark.parametrize("cloud", CLOUDS)
def test_names_that_begin_alike_are_kept_apart(bucket_on, cloud):
    top = bucket_on(cloud).location()
    for key in [*(f"a/{index}/0" for index in range(6)), "a.work/0", "ab", "b"]:
        (top / key).write_bytes(b"")
    assert (top / "a").children() == list("012345") and (top / "absent").children() == []
    (top / "a").remove()
    (top / "b").remove()
    assert top.files() == ["a.work/0", "ab"]


@pytest.mark.parametrize("cloud", ["gcs", "azure"])
def test_a_bucket_is_never_made(bucket_on, cloud, source, capsys):
    bucket = bucket_on(cloud)
    assert command("fill", source, "-o", f"{bucket.url()}x/out.zarr", *QUICK, *bucket.flags) == 2
    assert "create the bucket first" in capsys.readouterr().err
