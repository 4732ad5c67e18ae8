"""Files read by byte range, with every failure of the storage marked as such."""

import bz2
import gzip
import io
import os
from typing import Any, Self

from xdineof.errors import InputError
from xdineof.reading.formats.faults import BadFile, StorageFault, from_storage, stamp_of
from xdineof.storage.locations import Location

BLOCK = 2**18
SMALL_FILE = 2**21
MAX_UNZIPPED = 2**30
_KEPT_BLOCKS = 64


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

    def __init__(self, location: Location) -> None:
        self.fs, self.path = location.fs, location.path
        self.whole: bytes | None = None
        self.blocks: dict[int, bytes] = {}
        self.fault: StorageFault | None = None
        self.position = 0
        with from_storage():
            info = self.fs.info(self.path)
            if (info.get("size") or 0) <= SMALL_FILE:
                self.whole = self.fs.cat_file(self.path)
                if info.get("size") and len(self.whole) != info["size"]:
                    raise OSError(f"{location} arrived incomplete")
        self.size: int = info["size"] if self.whole is None else len(self.whole)
        self.stamp = stamp_of({**info, "size": self.size})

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
                    data = self.fs.cat_file(self.path, start=start, end=stop)
                    if len(data) == stop - start:
                        return data
                    if len(data) != self.size:
                        raise OSError(f"{len(data)} bytes arrived in place of {stop - start}")
            except StorageFault as fault:
                self.fault = fault
                raise
            self.whole = data
        return self.whole[start:stop]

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
