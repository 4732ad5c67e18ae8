"""Fixtures that all tests share."""

import contextlib
import os
from pathlib import Path

import pytest

# No test may look for real credentials or reach beyond loopback. Subprocesses inherit this.
os.environ.update(
    AWS_ACCESS_KEY_ID="testing",
    AWS_SECRET_ACCESS_KEY="testing",
    AWS_DEFAULT_REGION="us-east-1",
    AWS_EC2_METADATA_DISABLED="true",
    GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT="false",
)
# Tests run side by side, so BLAS threads would only compete.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_addoption(parser):
    parser.addoption(
        "--histories", type=int, default=1, help="seeds of tests/scheduled for each kind of store"
    )
    parser.addoption(
        "--operations", type=int, default=2, help="at how many tests/scheduled interrupts a run"
    )
    parser.addoption(
        "--every-operation",
        action="store_true",
        help="in tests/scheduled and tests/storage, interrupt runs at every storage operation",
    )


@pytest.fixture
def store(tmp_path):
    """Where a test's output goes. Nothing is there yet."""
    return tmp_path / "out.zarr"


@pytest.fixture(scope="session")
def running_s3():
    from services import s3_server  # What it imports must find the variables above set.

    with s3_server() as server:
        yield server


@pytest.fixture
def s3(running_s3, monkeypatch):
    """An empty bucket, on a server that the environment points to."""
    for name, value in running_s3.env.items():
        monkeypatch.setenv(name, value)
    return running_s3.new_bucket()


@pytest.fixture(scope="session")
def running_clouds(tmp_path_factory):
    """Gives the server of a name, which is started when a test first asks for it."""
    import emulators

    servers = {}

    def running(name):
        if name not in servers:
            server = emulators.SERVERS[name](tmp_path_factory.mktemp(name))
            servers[name] = stack.enter_context(server)
        return servers[name]

    with contextlib.ExitStack() as stack:
        yield running


@pytest.fixture
def bucket_on(running_clouds):
    """Gives an empty bucket on `moto`, `seaweedfs`, `gcs` or `azure`."""
    fronts = []

    def new_bucket(name):
        fronts.append(running_clouds(name).front)
        return running_clouds(name).new_bucket()

    yield new_bucket
    for front in fronts:
        front.rule = None


@pytest.fixture(scope="session")
def shared_data():
    """The public reference data, which is kept outside the repository."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the reference data in ../shared/data is absent")
    return folder
