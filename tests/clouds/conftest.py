import pytest

from archives import save, sea
from xdineof.storage import retry


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr(retry, "PAUSES", (0, 0))


@pytest.fixture
def source(tmp_path):
    return save(sea(14), tmp_path / "in.nc")
