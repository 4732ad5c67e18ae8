import json
import os
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from services import wait_for
from storage.runs import NEW, PROCESSES, command, drafted, hold, shown
from xdineof.errors import InputError
from xdineof.storage import lock, nodes, operations
from xdineof.storage.lock import Lock, LockLostError
from xdineof.storage.workspace import Workspace


@pytest.fixture
def elsewhere(monkeypatch):
    """Make every lock seem to come from another container with this host's name."""
    monkeypatch.setattr(lock, "_process_table", lambda: os.urandom(8).hex())
    monkeypatch.setattr(lock, "HEARTBEAT_SECONDS", 0.05)


def test_a_live_writer_is_named_and_a_killed_one_succeeded(place, monkeypatch):
    monkeypatch.delattr(Lock, "_watch")  # On one host there is nothing to wait for.
    holding = PROCESSES.Event()
    writer = PROCESSES.Process(target=hold, args=(place / "out", holding))
    writer.start()
    try:
        assert holding.wait(120)
        with pytest.raises(InputError, match=f"another run .process {writer.pid} on"):
            command(place / "out", "create")
    finally:
        writer.kill()
        writer.join()
    assert command(place / "out", "create") == "resumed"
    assert place.children() == ["out"]


def test_zombies_and_reused_pids_are_dead():
    child = psutil.Popen(["sleep", "600"])
    try:
        started = lock._start_time(child)
        assert lock._is_running(child.pid, started)
        assert not lock._is_running(child.pid, started - 60)
        child.kill()
        wait_for(lambda: child.status() == psutil.STATUS_ZOMBIE, "a zombie")
        assert not lock._is_running(child.pid, started)
    finally:
        child.kill()
        child.wait()


def test_a_heartbeat_from_elsewhere_refuses_the_second_writer(place, elsewhere):
    with Workspace.open(place / "out", mode="create", inputs=[]) as ws:
        with pytest.raises(InputError, match="being written by another run"):
            command(place / "out", "create")
        ws.publish(drafted(NEW))
    assert shown(place / "out") == NEW


@pytest.mark.parametrize(
    "content",
    [b"", json.dumps({"pid": os.getpid(), "since": "2999"}).encode()],
    ids=["empty", "future"],
)
def test_a_silent_lock_is_taken_over_whatever_its_clock_says(
    place, elsewhere, monkeypatch, content
):
    monkeypatch.setattr(lock, "SILENCE_SECONDS", 0.1)
    (place / "out.work/xdineof.lock.0").write_bytes(content)
    assert command(place / "out", "create") == "fresh"
    assert place.children() == ["out"]


def test_a_writer_that_lost_its_lock_neither_publishes_nor_clears_up(place, elsewhere, monkeypatch):
    monkeypatch.setattr(lock, "SILENCE_SECONDS", 0)
    monkeypatch.setattr(lock, "HEARTBEAT_SECONDS", 600)
    successor = Lock(place / "out.work", place / "out")
    with pytest.raises(LockLostError):
        command(place / "out", "create", before_publishing=successor.acquire)
    assert successor.is_held()
    # In a bucket, the draft is written inside the store.
    left = (place / "out").files()
    assert not [name for name in left if place.is_local or not name.startswith(nodes.PENDING)]
    assert shown(place / "out") is None
    successor.release()
    assert command(place / "out", "create") == "resumed"


@pytest.mark.parametrize("dead_before", [False, True])
def test_one_of_many_contenders_wins(place, dead_before):
    if dead_before:
        record = {"processes": lock._process_table(), "pid": os.getpid(), "started": -60}
        (place / "work/xdineof.lock.0").write_bytes(json.dumps(record).encode())

    def contend(_):
        contender = Lock(place / "work", place / "out")
        try:
            contender.acquire()
        except InputError:
            return None
        return contender

    with ThreadPoolExecutor(6) as pool:
        [winner] = filter(None, pool.map(contend, range(6)))
    assert winner.is_held()
    winner.release()
    assert place.files() == []


def test_creation_is_exclusive_and_safe_to_repeat(place):
    assert operations.create(place / "lock", b"first")
    assert not operations.create(place / "lock", b"second")
    assert operations.create(place / "lock", b"first")


def test_a_late_heartbeat_or_release_leaves_the_next_lock_alone(place):
    first, second = (Lock(place / "work", place / "out") for _ in range(2))
    first.acquire()
    (place / "work").remove()
    second.acquire()
    first._pulse(first._number).write_bytes(b"1")
    assert not first.is_held()
    first.release()
    assert second.is_held()
    second.release()
