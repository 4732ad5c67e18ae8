"""Mishaps for the copies that a process keeps of remote data."""

import os

from xdineof.cubes import plan


def keep_copies_on_disk(monkeypatch):
    """With next to no memory for them, all copies go to the disk, where they can come to harm."""
    monkeypatch.setattr(plan, "CACHE_BYTES", (1, 1))


def damage_disk_cache(cache, mishap):
    """`lose` or `damage` the files of a cache, and say how many bytes they had."""
    harmed = 0
    with cache.disk._lock:
        for file in cache.disk.files:
            harmed += file.size
            if mishap == "lose":
                os.ftruncate(file.stream.fileno(), 0)
            else:
                os.pwrite(file.stream.fileno(), b"\x3f" * file.size, 0)
    return harmed
