"""The copies that a process keeps of remote objects: the latest in memory, older ones on its disk.

A key names one content for good, so a copy is never out of date. A copy that is lost or damaged is
simply not there, and the object is fetched again.
"""

import contextlib
import shutil
import tempfile
import threading
from collections import OrderedDict, deque
from dataclasses import dataclass, field
from typing import IO, NamedTuple

import google_crc32c

ENTRY_BYTES = 400
"""What the key and the bookkeeping of one copy take in memory."""
SPARE_DISK_BYTES = 2_000_000_000
"""The cache stops growing on a disk with less than this free."""
_FILES = 8
"""The disk's share is divided among so many files, and the oldest file makes room as a whole."""


class CacheLimits(NamedTuple):
    """Of one process, in bytes."""

    memory: int
    disk: int = 0
    tasks: int = 1
    """How many tasks share the cache at a time."""

    @property
    def in_transit(self) -> int:
        """What one task may fetch ahead of its reading, and also what it may have yet to write."""
        return self.memory // (4 * self.tasks)


DEFAULT_LIMITS = CacheLimits(32_000_000)
"""Outside a planned run, as when inputs are opened."""


class _Extent(NamedTuple):
    start: int
    size: int
    checksum: int


@dataclass
class _CacheFile:
    stream: IO[bytes]
    extents: dict[str, _Extent] = field(default_factory=dict)
    size: int = 0


class DiskCache:
    """Its files have no names, so the system frees them even if the process is killed."""

    def __init__(self) -> None:
        self.limit = 0
        self.folder: str | None = None
        """Default: the system's folder for temporary files."""
        self.files: deque[_CacheFile] = deque()
        self._lock = threading.Lock()

    def __contains__(self, key: str) -> bool:
        return any(key in file.extents for file in tuple(self.files))

    def get(self, key: str) -> bytes | None:
        with self._lock:
            for file in self.files:
                if extent := file.extents.get(key):
                    with contextlib.suppress(OSError):
                        file.stream.seek(extent.start)
                        data = file.stream.read(extent.size)
                        if google_crc32c.value(data) == extent.checksum:
                            return data
                    del file.extents[key]
        return None

    def put(self, key: str, data: bytes) -> None:
        """Keep a copy if there is room. A full or failing disk is no error."""
        if len(data) > self.limit // 2 or key in self:
            return
        with self._lock, contextlib.suppress(OSError):
            while self.files and sum(file.size for file in self.files) + len(data) > self.limit:
                self.files.popleft().stream.close()
            if file := self._file_with_room(len(data)):
                file.stream.seek(file.size)
                file.stream.write(data)
                file.extents[key] = _Extent(file.size, len(data), google_crc32c.value(data))
                file.size += len(data)

    def forget(self, key: str) -> None:
        with self._lock:
            for file in self.files:
                file.extents.pop(key, None)

    def clear(self) -> None:
        with self._lock:
            while self.files:
                self.files.pop().stream.close()

    def _file_with_room(self, size: int) -> _CacheFile | None:
        if self.files and self.files[-1].size + size <= self.limit // _FILES:
            return self.files[-1]
        folder = self.folder or tempfile.gettempdir()
        if shutil.disk_usage(folder).free < SPARE_DISK_BYTES + self.limit // _FILES:
            if self.files:  # The next copy can take the room of the oldest ones.
                self.files.popleft().stream.close()
            return None
        self.files.append(_CacheFile(tempfile.TemporaryFile(buffering=0, dir=folder)))  # noqa: SIM115
        return self.files[-1]


class Cache:
    def __init__(self) -> None:
        self.limits = DEFAULT_LIMITS
        self.disk = DiskCache()
        self.memory_bytes = 0
        self._recent: OrderedDict[str, bytes] = OrderedDict()
        self._lock = threading.Lock()

    def __contains__(self, key: str) -> bool:
        return key in self._recent or key in self.disk

    def set_limits(self, limits: CacheLimits, folder: str | None = None) -> None:
        self.limits, self.disk.limit, self.disk.folder = limits, limits.disk, folder

    def get(self, key: str) -> bytes | None:
        with self._lock:
            if key in self._recent:
                self._recent.move_to_end(key)
                return self._recent[key]
        return self.disk.get(key)

    def put(self, key: str, data: bytes) -> None:
        """Keep a copy in memory, and move those that were used longest ago to the disk."""
        evicted = []
        with self._lock:
            if key not in self._recent:
                self._recent[key] = data
                self.memory_bytes += len(data) + ENTRY_BYTES
            while self.memory_bytes > self.limits.memory:
                evicted.append(self._recent.popitem(last=False))
                self.memory_bytes -= len(evicted[-1][1]) + ENTRY_BYTES
        for entry in evicted:
            self.disk.put(*entry)

    def forget(self, key: str) -> None:
        with self._lock:
            if key in self._recent:
                self.memory_bytes -= len(self._recent.pop(key)) + ENTRY_BYTES
        self.disk.forget(key)

    def clear(self) -> None:
        """Give back all memory and disk space, at the end of a run."""
        self.set_limits(DEFAULT_LIMITS)
        with self._lock:
            self._recent.clear()
            self.memory_bytes = 0
        self.disk.clear()


CACHE = Cache()
"""The one cache of this process, which all of its tasks share."""
