"""macOS is stood in for by its name and its constant."""

import errno
import fcntl
import os
from types import SimpleNamespace

import pytest

from storage.runs import command
from xdineof.storage import flushing
from xdineof.storage.locations import Location

F_FULLFSYNC = 51


@pytest.mark.parametrize("is_supported", [True, False])
def test_macos_flushes_the_drives_own_cache_where_it_can(tmp_path, monkeypatch, is_supported):
    full, plain = [], []

    def control(descriptor, operation):
        full.append(operation)
        if not is_supported:
            raise OSError(errno.ENOTSUP, "not supported")

    monkeypatch.setattr(flushing, "sys", SimpleNamespace(platform="darwin"))
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", F_FULLFSYNC, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", control)
    monkeypatch.setattr(os, "fsync", plain.append)
    command(Location.parse(tmp_path / "out"), "create")
    assert set(full) == {F_FULLFSYNC} and len(plain) == (0 if is_supported else len(full))
