"""What is particular to Azure: its URLs, copies that come later, and folders that are blobs."""

import pytest
from fsspec.asyn import sync

from archives import QUICK, command, load, sea, summary_of
from emulators import AZURE_ACCOUNT
from fronts import Response
from xdineof.storage import operations

pytestmark = pytest.mark.slow


@pytest.fixture
def container(bucket_on):
    return bucket_on("azure")


@pytest.mark.parametrize(
    "form",
    ["abfs://{}@{}.dfs.core.windows.net", "abfss://{}@{}.dfs.core.windows.net", "az://{}@{}"],
)
def test_the_container_stays_in_a_url_that_names_the_account(container, form, source, tmp_path):
    """The connection string decides where requests go, and that is the emulator."""
    top = form.format(container.bucket, AZURE_ACCOUNT)
    container.location("in/a.nc").upload(source)
    words = [f"{top}/in", "-o", f"{top}/out.zarr", "--scratch", f"{top}/scratch", *container.flags]
    assert summary_of("fill", *words, *QUICK, folder=tmp_path)["output"] == f"{top}/out.zarr"
    assert summary_of("update", *words, folder=tmp_path)["action"] == "unchanged"
    assert container.location().children() == ["in", "out.zarr"]


class LaterCopies:
    """Accepts a copy, and makes it only at the second look at its target, as Azure may."""

    def __init__(self, outcome="success"):
        self.outcome, self.waiting, self.made = outcome, {}, 0

    def __call__(self, request, forward):
        if "x-ms-copy-source" in request.headers:
            self.waiting[request.path] = [request, 2]
            return Response(202, {"x-ms-copy-status": "pending", "x-ms-copy-id": "1"})
        if request.method != "HEAD" or not (copy := self.waiting.get(request.path)):
            return forward(request)
        copy[1] -= 1
        if copy[1] or self.outcome != "success":
            return Response(200, {"x-ms-copy-status": "pending" if copy[1] else self.outcome})
        forward(self.waiting.pop(request.path)[0])
        self.made += 1
        return forward(request)


def test_a_copy_is_awaited_before_its_source_goes(container, source):
    container.front.rule = copies = LaterCopies()
    assert command("fill", source, "-o", container.url("out.zarr"), *QUICK, *container.flags) == 0
    assert copies.made and not copies.waiting
    store = container.location("out.zarr").zarr_store(read_only=True)
    assert load(store, "observations").sst.equals(sea(14).sst)


def test_a_failed_copy_is_an_error(container):
    (source := container.location("new")).write_bytes(b"new")
    container.front.rule = LaterCopies("failed")
    with pytest.raises(OSError, match="has the status failed"):
        operations.move(container.location("old"), source, 3)


def test_the_folders_of_a_hierarchical_account_go_once_they_are_empty(container):
    """The emulator has no such accounts, so the test makes the blobs that stand for folders."""
    top = container.location()
    for folder in ("a", "a/b", "a/b/c", "a/d"):
        blob = top.fs.service_client.get_blob_client(container.bucket, folder)
        sync(top.fs.loop, blob.upload_blob, b"", metadata={"hdi_isfolder": "true"})
    for name in ("a/b/c/0", "a/d/0"):
        (top / name).write_bytes(b"")
    assert top.files() == ["a/b/c/0", "a/d/0"]
    (top / "a/b").remove()
    operations.prune(top, "a/d")
    assert (top / "a").children() == ["d"]
    (top / "a/d/0").remove_file()
    operations.prune(top, "a/d")
    assert top.children() == []
