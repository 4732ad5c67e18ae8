"""Files read by byte range, with every failure of the storage marked as such."""

import bz2
import gzip
import io
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Self
from uuid import uuid4

from xdineof.errors import InputError
from xdineof.reading.formats.faults import BadFile, StorageFault, from_storage, stamp_of
from xdineof.storage import fetching
from xdineof.storage.fetching import Fetch
from xdineof.storage.locations import Location

BLOCK = 2**18
SMALL_FILE = 2**21
MAX_UNZIPPED = 2**30
LARGEST_WHOLE_FILE = 2**26
_KEPT_BLOCKS = 64


class Listed(NamedTuple):
    """What a listing says of a remote file."""

    size: int
    stamp: str

    @classmethod
    def of(cls, info: dict[str, Any]) -> "Listed":
        """The size is 0 where a web server gives none."""
        return cls(info.get("size") or 0, stamp_of(info))


@dataclass(frozen=True)
class Access:
    """How a remote source is fetched."""

    opening: str = ""
    """The name under which caches keep its parts, new for each run. Without it, none is reused."""
    listed: Listed | None = None
    """Spares the request for its size."""
    whole_up_to: int = 0
    """A small file, or one of at most so many bytes, comes in one request, and others in blocks."""
    storage_options: Mapping[str, Any] = field(default_factory=dict, hash=False, repr=False)
    """All those of the run, for a source that refers to other files."""

    def whole_if_within(self, size: int) -> "Access":
        """For reading values. A listed file comes whole if it has no more than `size` bytes."""
        limit = min(max(size, SMALL_FILE), LARGEST_WHOLE_FILE)
        if self.listed and self.listed.size <= limit:
            return replace(self, whole_up_to=limit)
        # The file may be replaced before its values are read. Blocks of two versions must not meet.
        return replace(self, listed=None, whole_up_to=0)


def whole_request(location: Location, access: Access) -> list[Fetch]:
    """The one request for a file that its listing shows to come whole, or else none."""
    listed = access.listed
    if not listed or listed.size > max(access.whole_up_to, SMALL_FILE):
        return []
    key = f"{access.opening or uuid4().hex} {location.url} {listed.stamp}"
    return [Fetch(key, partial(_load_whole, location, listed.size), listed.size)]


def _load_whole(location: Location, size: int) -> bytes:
    data = location.fs.cat_file(location.path)
    # Another size than was listed may also mean that the file has been replaced since.
    if size and len(data) != size and len(data) != location.size():
        raise OSError(f"{location} arrived incomplete")
    return bytes(data)


class LocalFile:
    def __init__(self, location: Location) -> None:
        with from_storage():
            self.file = open(location.path, "rb")  # noqa: SIM115
            status = os.fstat(self.file.fileno())
        self.path, self.size, self.stamp = location.path, status.st_size, stamp_of(status)

    def fetch(self, start: int, stop: int) -> bytes:
        with from_storage():
            self.file.seek(start)
            data = self.file.read(stop - start)
        if len(data) < stop - start:
            raise BadFile("was truncated while it was being read")
        return data

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.file.close()


class RemoteFile(io.RawIOBase):
    """Unlike fsspec's files, this works with web servers that ignore range requests."""

    def __init__(self, location: Location, access: Access | None = None) -> None:
        access = access or Access()
        self.fs, self.path = location.fs, location.path
        self.whole: bytes | None = None
        self.blocks: dict[int, bytes] = {}
        self.fault: StorageFault | None = None
        self.position = 0
        with from_storage():
            listed = access.listed or Listed.of(self.fs.info(self.path))
            for request in whole_request(location, replace(access, listed=listed)):
                self.whole = fetching.fetch(request)
        self.size = listed.size if self.whole is None else len(self.whole)
        self.stamp = f"{self.size}:{listed.stamp.partition(':')[2]}"
        self._cache_name = f"{access.opening or uuid4().hex} {location.url} {self.stamp}"

    def fetch(self, start: int, stop: int) -> bytes:
        if self.whole is not None or stop - start > BLOCK:
            return self._request(start, stop)
        first = start // BLOCK
        data = b"".join(self._block(index) for index in range(first, (stop - 1) // BLOCK + 1))
        return data[start - first * BLOCK : stop - first * BLOCK]

    def _block(self, index: int) -> bytes:
        if index not in self.blocks:
            if len(self.blocks) >= _KEPT_BLOCKS:
                del self.blocks[next(iter(self.blocks))]
            self.blocks[index] = self._request(index * BLOCK, min((index + 1) * BLOCK, self.size))
        return self.blocks[index]

    def _request(self, start: int, stop: int) -> bytes:
        if self.whole is None:
            try:
                with from_storage():
                    key, load = (
                        f"{self._cache_name} {start} {stop}",
                        partial(self._load, start, stop),
                    )
                    data = fetching.fetch(Fetch(key, load, stop - start)) or b""
                    if len(data) == stop - start:
                        return data
            except StorageFault as fault:
                self.fault = fault
                raise
            self.whole = data
        return self.whole[start:stop]

    def _load(self, start: int, stop: int) -> bytes:
        data = bytes(self.fs.cat_file(self.path, start=start, end=stop))
        if len(data) not in (stop - start, self.size):
            raise OSError(f"{len(data)} bytes arrived in place of {stop - start}")
        return data

    def readinto(self, buffer: Any) -> int:
        stop = min(self.position + len(buffer), self.size)
        data = self.fetch(self.position, stop) if stop > self.position else b""
        buffer[: len(data)] = data
        self.position += len(data)
        return len(data)

    def seek(self, offset: int, whence: int = 0) -> int:
        self.position = offset + (0, self.position, self.size)[whence]
        return self.position

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def __exit__(self, *_: object) -> None:
        self.close()
        # HDF5 may have swallowed the fault, or turned it into an error of its own.
        if self.fault:
            raise self.fault


class UnzippedFile:
    """The content of a gzip or bzip2 file."""

    def __init__(self, location: Location, data: bytes) -> None:
        with (bz2.open if data.startswith(b"BZh") else gzip.open)(io.BytesIO(data)) as stream:
            pieces, self.size = [], 0
            while piece := stream.read(2**24):
                pieces.append(piece)
                self.size += len(piece)
                if self.size > MAX_UNZIPPED:
                    raise InputError(f"{location} unzips to more than 1 GiB; unzip it first")
        self.whole = b"".join(pieces)

    def fetch(self, start: int, stop: int) -> bytes:
        return self.whole[start:stop]


OpenFile = LocalFile | RemoteFile | UnzippedFile
