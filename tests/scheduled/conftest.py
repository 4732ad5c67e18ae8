import dask.system
import icechunk
import pytest
import s3fs
import zarr

from nightly import CHUNK_IMAGES, Nightly
from watched_storage import Bucket, Emulated, Folder
from xdineof.cubes import plan
from xdineof.storage import bulk, lock, retry


@pytest.fixture
def nightly(kind, tmp_path, monkeypatch, bucket_on):
    """`kind` is such as `s3.icechunk`. The S3 server of `heedless` ignores conditions."""
    place, suffix = kind.split(".")
    if place == "local":
        storage = Folder(tmp_path / "storage")
        commit = icechunk.Session.commit

        def watched(*arguments, **keywords):
            storage.commit()
            return commit(*arguments, **keywords)

        monkeypatch.setattr(icechunk.Session, "commit", watched)
    elif place in ("gcs", "azure"):
        storage = Emulated(bucket_on(place))
    else:
        storage = Bucket(honours_conditions=place == "s3")
        monkeypatch.setenv("AWS_ENDPOINT_URL", storage.endpoint)
        # A request that is held up must not be sent again meanwhile.
        monkeypatch.setattr(s3fs.S3FileSystem, "read_timeout", 600)

    # One operation at a time, so that a seed always meets the same one.
    monkeypatch.setattr(dask.system, "cpu_count", lambda: 1)
    monkeypatch.setattr(bulk, "_REQUESTS_AT_ONCE", 1)
    # All writers are this process. One that another meets stands for a dead or a frozen one.
    monkeypatch.setattr(lock, "_is_running", lambda *_: False)
    monkeypatch.setattr(lock, "HEARTBEAT_SECONDS", 600)
    monkeypatch.setattr(retry, "PAUSES", (0, 0))
    monkeypatch.setattr(plan, "_least_block", lambda shape: (CHUNK_IMAGES, *shape[1:]))
    with zarr.config.set({"async.concurrency": 1}):
        yield Nightly(tmp_path, storage, f".{suffix}")
