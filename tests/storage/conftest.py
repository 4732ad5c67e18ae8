import pytest

from services import CREDENTIALS
from xdineof.storage import credentials, retry
from xdineof.storage.locations import Location


@pytest.fixture(params=["local", pytest.param("s3", marks=pytest.mark.slow)])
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
