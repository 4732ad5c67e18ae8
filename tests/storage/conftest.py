import os

import pytest

from services import CREDENTIALS
from xdineof.storage import bulk, credentials, lock, operations, retry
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


@pytest.fixture
def at_step(monkeypatch, request):
    """After `at_step(n, event)`, the event happens just before the nth change to storage."""
    plan = []

    def watched(function):
        def wrapper(*arguments):
            if plan:
                plan[0] -= 1
                if plan[0] < 0:
                    event = plan.pop()
                    plan.clear()
                    event()
            return function(*arguments)

        return wrapper

    for name in ("put", "create", "create_unique", "move", "cover", "discard", "_delete_version"):
        monkeypatch.setattr(operations, name, watched(getattr(operations, name)))
    for name in ("write_bytes", "upload", "remove", "remove_file"):
        monkeypatch.setattr(Location, name, watched(getattr(Location, name)))
    monkeypatch.setattr(bulk, "_REQUESTS_AT_ONCE", 1)
    monkeypatch.setattr(lock, "_is_running", lambda pid, started: False)
    monkeypatch.setattr(lock, "HEARTBEAT_SECONDS", 600)
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)

    def arm(step=None, event=None):
        """Returns whether the last event is still to come."""
        waiting = bool(plan)
        plan[:] = [] if event is None else [step, event]
        return waiting

    arm.s3_stride = 1 if request.config.getoption("--every-operation") else 13
    return arm
