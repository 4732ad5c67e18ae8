import pytest

from services import CREDENTIALS, s3_server
from xdineof.storage import credentials, retry
from xdineof.storage.locations import Location


@pytest.fixture(scope="session")
def running_s3():
    with s3_server() as server:
        yield server


@pytest.fixture
def s3(running_s3, monkeypatch):
    for name, value in running_s3.env.items():
        monkeypatch.setenv(name, value)
    return running_s3.new_bucket()


@pytest.fixture(params=["local", "s3"])
def place(request, tmp_path):
    """An empty folder on each kind of storage."""
    if request.param == "local":
        return Location.parse(tmp_path)
    return request.getfixturevalue("s3").location("folder")


@pytest.fixture(autouse=True)
def isolated(monkeypatch):
    monkeypatch.setattr(retry, "PAUSES", (0, 0, 0))
    monkeypatch.setattr(credentials, "_seen", set())
    for name, value in CREDENTIALS.items():
        monkeypatch.setenv(name, value)
