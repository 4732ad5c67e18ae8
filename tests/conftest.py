"""Fixtures that all tests share."""

import os
from fnmatch import fnmatchcase
from pathlib import Path

import pytest

# No test may look for real credentials or reach beyond loopback. Subprocesses inherit this.
os.environ.update(
    AWS_ACCESS_KEY_ID="testing",
    AWS_SECRET_ACCESS_KEY="testing",
    AWS_DEFAULT_REGION="us-east-1",
    AWS_EC2_METADATA_DISABLED="true",
)
# Tests run side by side, so BLAS threads would only compete.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

SLOW = [
    "test_a_notebook_runs_and_draws*",
    "test_a_file_is_published_to_a_bucket",
    "test_store_and_points_in_a_bucket",
    "test_untidy_inputs_give_clean_files*",
    "test_withheld_chlorophyll_is_scored_in_log10",
]
"""Names of tests that count as marked `slow`."""


def pytest_itemcollected(item):
    if any(fnmatchcase(item.name, pattern) for pattern in SLOW):
        item.add_marker(pytest.mark.slow)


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
def shared_data():
    """The public reference data, which is kept outside the repository."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the reference data in ../shared/data is absent")
    return folder
