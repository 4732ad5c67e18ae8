"""The copies of remote objects, and the reads and writes that overlap with work."""

import threading
import time
from collections import Counter
from functools import partial
from uuid import uuid4

import numpy as np
import pytest

from caches import damage_disk_cache
from xdineof.storage import cache, fetching, retry, uploads
from xdineof.storage.cache import CACHE, ENTRY_BYTES, Cache, CacheLimits
from xdineof.storage.fetching import Fetch, ReadAhead


@pytest.fixture(autouse=True)
def emptied():
    yield
    CACHE.clear()


def limited(memory, disk, folder=None):
    copies = Cache()
    copies.set_limits(CacheLimits(memory, disk), folder)
    return copies


@pytest.mark.parametrize("seed", range(5))
def test_a_copy_is_right_or_absent_and_the_limits_hold(seed, tmp_path):
    rng, copies = np.random.default_rng(seed), limited(20_000, 80_000, str(tmp_path))
    objects = {str(number): rng.bytes(rng.integers(1, 5000)) for number in range(100)}
    served = 0
    for key in map(str, rng.integers(0, 100, 2000)):
        if rng.random() < 0.01:
            damage_disk_cache(copies, rng.choice(["lose", "damage"]))
        if (data := copies.get(key)) is None:
            copies.put(key, objects[key])
        assert data in (None, objects[key])
        served += data is not None
        assert copies.memory_bytes <= 20_000
        assert sum(file.size for file in copies.disk.files) <= 80_000
    assert served > 400  # Memory alone holds 7 of the 100.
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("disk", ["there", "off", "missing", "nearly full"])
def test_what_leaves_memory_goes_to_the_disk_if_there_is_one(disk, tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "SPARE_DISK_BYTES", 10**18 * (disk == "nearly full"))
    folder = str(tmp_path / ("absent" if disk == "missing" else ""))
    copies = limited(2 * (ENTRY_BYTES + 3), 10**6 * (disk != "off"), folder)
    for key in ("old", "new", "old", "end"):
        copies.get(key) or copies.put(key, key.encode())
    assert (copies.get("old"), copies.get("end")) == (b"old", b"end")
    assert copies.get("new") == (b"new" if disk == "there" else None)


class SlowStore:
    def __init__(self):
        self.name, self.loads = uuid4().hex, Counter()

    def fetch(self, key, size=1, absent=False, **options):
        def load():
            self.loads[key] += 1
            time.sleep(0.01)
            return None if absent else str(key).encode()

        return Fetch(f"{self.name} {key}", load, size, **options)


def test_an_object_is_fetched_once_and_with_others():
    store, together = SlowStore(), threading.Barrier(8, timeout=60)
    fetches = [Fetch(f"{store.name} {n}", lambda: bytes(together.wait() + 1), 1) for n in range(8)]
    assert sorted(map(len, fetching.fetch_each(fetches))) == list(range(1, 9))
    assert list(fetching.fetch_each([store.fetch("a")] * 3)) == [b"a"] * 3
    assert fetching.fetch(store.fetch("a")) == b"a"
    assert store.loads["a"] == 1


@pytest.mark.parametrize("stays_absent", [False, True])
def test_absence_is_remembered_only_where_it_lasts(stays_absent):
    store = SlowStore()
    for _ in range(2):
        assert fetching.fetch(store.fetch("a", absent=True, stays_absent=stays_absent)) is None
    assert store.loads["a"] == (1 if stays_absent else 2)


def test_the_next_calls_are_fetched_ahead_as_far_as_memory_allows():
    store, declared = SlowStore(), []
    CACHE.set_limits(CacheLimits(4 * 3000))

    def reads(call):
        declared.append(call)
        yield store.fetch(call, size=1000)

    with ReadAhead(map(reads, range(10))).active() as ahead:
        ahead.begin_call(0)
        assert declared == [0, 1, 2]
        assert fetching.fetch(store.fetch(0)) == b"0"
        assert declared == [0, 1, 2, 3]
        ahead.begin_call(2)  # The call before it did not read what it had declared.
        assert declared == [0, 1, 2, 3, 4]
        assert [fetching.fetch(store.fetch(call)) for call in (2, 3, 4)] == [b"2", b"3", b"4"]
    assert max(store.loads.values()) == 1


def test_writes_go_on_behind_the_work_and_end_with_the_block():
    stored, go = [], threading.Event()
    with uploads.overlapping() as waiting:
        for number in range(3):
            with uploads.overlapping() as inner:
                inner.add(lambda number=number: go.wait(60) and stored.append(number), 1)
        assert inner is waiting and not stored
        go.set()
    assert sorted(stored) == [0, 1, 2]


def test_a_failed_write_fails_the_block_once_the_others_have_ended():
    stored = []
    with pytest.raises(ZeroDivisionError), uploads.overlapping() as waiting:
        waiting.add(lambda: time.sleep(0.1) or stored.append("slow"), 1)
        waiting.add(partial(divmod, 1, 0), 1)
    assert stored == ["slow"]


def test_retries_do_not_nest(monkeypatch):
    attempts = []

    def fail():
        attempts.append(1)
        raise ConnectionResetError

    with pytest.raises(ConnectionResetError):
        retry.retrying(retry.retrying, retry.retrying, fail)
    assert len(attempts) == len(retry.PAUSES) + 1
    monkeypatch.setattr(retry, "PATIENCE_SECONDS", -1)
    with pytest.raises(ConnectionResetError):
        retry.retrying(fail)
    assert len(attempts) == len(retry.PAUSES) + 2
