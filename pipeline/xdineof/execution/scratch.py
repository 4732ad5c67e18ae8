"""Scratch arrays: written a whole chunk at a time, and never read where nothing sound is stored.

Zarr would read a missing chunk as its fill value, and takes about 1 ms for each call.
"""

import contextlib
import math
import os
import threading
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product
from operator import index as as_index
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import lz4

from xdineof.errors import RunError
from xdineof.storage import fetching, uploads
from xdineof.storage.cache import CACHE
from xdineof.storage.fetching import Fetch
from xdineof.storage.locations import Location
from xdineof.storage.retry import retrying

Chunk = tuple[int, ...]
Box = tuple[slice, ...]
_CHECKSUM_BYTES = 4
_FILES_IN_A_PART, _OBJECTS_IN_A_PART = 32, 1000


class LostChunkError(RunError):
    """Its arguments are the array and the chunk."""

    def __str__(self) -> str:
        array, chunk = self.args
        return (
            f"the scratch chunk {array.place(chunk)} is missing or damaged, and could not be made "
            "again; see that nothing purges that folder and that all workers share it, and "
            "repeat the command"
        )


class ChunkedArray(ABC):
    """Takes integers, slices of step one and an ellipsis as indices."""

    def __init__(self, shape: Sequence[int], chunks: Sequence[int], dtype: Any) -> None:
        self.shape = tuple(map(int, shape))
        self.chunks = tuple(max(int(size), 1) for size in chunks)
        self.dtype = np.dtype(dtype)
        self.ndim = len(self.shape)

    @abstractmethod
    def __getitem__(self, key: Any) -> np.ndarray: ...

    @abstractmethod
    def __setitem__(self, key: Any, values: Any) -> None: ...

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self[...], dtype, copy=copy)

    def _select(self, key: Any) -> tuple[Box, tuple[int, ...]]:
        """The cells that `key` means, and the shape that NumPy would give them."""
        parts = list(key) if isinstance(key, tuple) else [key]
        at = next((i for i, part in enumerate(parts) if part is ...), len(parts))
        del parts[at : at + 1]
        if len(parts) > self.ndim:
            raise IndexError(f"too many indices for the shape {self.shape}")
        parts[at:at] = [slice(None)] * (self.ndim - len(parts))
        box, shape = [], []
        for part, length in zip(parts, self.shape, strict=True):
            if isinstance(part, slice):
                start, stop, step = part.indices(length)
                if step != 1:
                    raise IndexError("a scratch array takes only slices of step one")
                box.append(slice(start, max(start, stop)))
                shape.append(max(stop - start, 0))
            else:
                start = range(length)[as_index(part)]
                box.append(slice(start, start + 1))
        return tuple(box), tuple(shape)

    def _touched(self, box: Box) -> Box:
        return tuple(
            slice(part.start // size, -(-part.stop // size) if part.stop > part.start else 0)
            for part, size in zip(box, self.chunks, strict=True)
        )

    def _require_whole_chunks(self, box: Box) -> None:
        for part, size, length in zip(box, self.chunks, self.shape, strict=True):
            if any(edge % size and edge != length for edge in (part.start, part.stop)):
                raise ValueError(f"{box} is not made of whole chunks of {self.chunks}")


class MemoryArray(ChunkedArray):
    """In this process. It has the rules of a `StoredArray`, so what works here works there."""

    def __init__(self, shape: Sequence[int], chunks: Sequence[int], dtype: Any) -> None:
        super().__init__(shape, chunks, dtype)
        self._values = np.empty(self.shape, self.dtype)
        counts = [-(-n // size) for n, size in zip(self.shape, self.chunks, strict=True)]
        self._written = np.zeros(counts, bool)

    def __getitem__(self, key: Any) -> np.ndarray:
        box, shape = self._select(key)
        if not self._written[self._touched(box)].all():
            raise LookupError(f"{box} of a scratch array was not written, or has been discarded")
        return self._values[box].reshape(shape)

    def __setitem__(self, key: Any, values: Any) -> None:
        box, _ = self._select(key)
        self._require_whole_chunks(box)
        self._values[key] = values
        self._written[self._touched(box)] = True

    def remove(self) -> None:
        self._written[...] = False
        self._values = np.empty(0, self.dtype)


class StoredArray(ChunkedArray):
    """One object for each chunk: its cells in LZ4, which shrinks land and gaps, and a checksum."""

    _mender: tuple[int, Callable[[LostChunkError], None]] | None = None

    def __init__(
        self,
        folder: Location,
        shape: Sequence[int],
        chunks: Sequence[int],
        dtype: Any,
        cache_name: str | None = None,
    ) -> None:
        """The `cache_name` is new in each run, so a resumed run uses no copies of the last one."""
        super().__init__(shape, chunks, dtype)
        self.folder = folder
        self._cache_name = cache_name or uuid.uuid4().hex

    def __reduce__(self) -> tuple:
        return StoredArray, (self.folder, self.shape, self.chunks, self.dtype.str, self._cache_name)

    def mend_with(self, mend: Callable[[LostChunkError], None]) -> None:
        """Have `mend` make again what this thread finds lost. Tasks report it instead."""
        self._mender = threading.get_ident(), mend

    def __getitem__(self, key: Any) -> np.ndarray:
        box, shape = self._select(key)
        while True:
            try:
                return self._read(box).reshape(shape)
            except LostChunkError as lost:
                if not self._mender or self._mender[0] != threading.get_ident():
                    raise
                self._mender[1](lost)

    def __setitem__(self, key: Any, values: Any) -> None:
        box, shape = self._select(key)
        self._require_whole_chunks(box)
        cells = np.broadcast_to(values, shape).reshape(_extent(box))

        with uploads.overlapping() as waiting:
            for chunk in self._chunks_in(box):
                part = np.ascontiguousarray(cells[_within(self._cells(chunk), box)], self.dtype)
                packed = lz4.compress(part)
                data = packed + self._checksum(chunk, packed)
                if self.folder.is_local:
                    put(self.place(chunk), data)
                else:
                    stored = fetching.keep_while_writing(self._request(chunk).key, data)
                    waiting.add(partial(_upload, self.place(chunk), data, stored), len(data))

    def reads(self, box: Box) -> Iterator[Fetch]:
        """What reading this part would fetch."""
        if not self.folder.is_local:
            yield from map(self._request, self._chunks_in(self._select(box)[0]))

    def place(self, chunk: Chunk) -> Location:
        # A folder for each first index, since file systems slow down on a million names in one.
        return self.folder / f"{chunk[0]}/c{'.'.join(map(str, chunk[1:]))}"

    def parts(self) -> list[range]:
        """The numbers of the folders that its chunks lie in, grouped if they hold few."""
        folders, *within = self._chunk_counts()
        most = _FILES_IN_A_PART if self.folder.is_local else _OBJECTS_IN_A_PART
        step = max(most // math.prod(within), 1)
        return [range(folders)[first : first + step] for first in range(0, folders, step)]

    def paths(self, part: range) -> list[str]:
        """Of the chunks in one of its `parts`."""
        within = map(range, self._chunk_counts()[1:])
        return [self.place(chunk).path for chunk in product(part, *within)]

    def holds(self, chunk: Chunk) -> bool:
        """Whether the storage has the chunk. A copy in the cache would not help other workers."""
        return self._verified(chunk, self.place(chunk).read_if_present()) is not None

    def remove(self) -> None:
        self.folder.remove()

    def remove_part(self, part: range) -> None:
        """A bucket needs no listing for this. Anything that stays goes with the run's folder."""
        if self.folder.is_object_store:
            self.folder.remove_in_batches(self.paths(part))
            return
        for number in part:
            (self.folder / str(number)).remove()

    def _chunk_counts(self) -> list[int]:
        return [-(-n // size) for n, size in zip(self.shape, self.chunks, strict=True)]

    def _request(self, chunk: Chunk) -> Fetch:
        size = math.prod(self.chunks) * self.dtype.itemsize
        return Fetch(f"{self._cache_name} {chunk}", partial(self._load, chunk), size)

    def _load(self, chunk: Chunk) -> bytes | None:
        return self.place(chunk).read_if_present()

    def _read(self, box: Box) -> np.ndarray:
        result, chunks = np.empty(_extent(box), self.dtype), list(self._chunks_in(box))
        if self.folder.is_local:
            objects: Iterator[bytes | None] = map(self._load, chunks)
        else:
            objects = fetching.fetch_each(list(map(self._request, chunks)))
        for chunk, data in zip(chunks, objects, strict=True):
            if (packed := self._verified(chunk, data)) is None:
                # What the cache has may be older than the mending of this chunk.
                CACHE.forget(self._request(chunk).key)
                if (packed := self._verified(chunk, self._load(chunk))) is None:
                    raise LostChunkError(self, chunk)
            covered = self._cells(chunk)
            if covered == box:
                lz4.decompress(packed, result)
                continue
            cells = np.frombuffer(lz4.decompress(packed), self.dtype).reshape(_extent(covered))
            common = tuple(
                slice(max(a.start, b.start), min(a.stop, b.stop))
                for a, b in zip(covered, box, strict=True)
            )
            result[_within(common, box)] = cells[_within(common, covered)]
        return result

    def _verified(self, chunk: Chunk, data: bytes | None) -> np.ndarray | None:
        """The packed cells in a chunk's object, or None if that is missing or damaged."""
        packed = np.frombuffer(data or b"", np.uint8)[:-_CHECKSUM_BYTES]
        if data and len(packed) and data[-_CHECKSUM_BYTES:] == self._checksum(chunk, packed):
            return packed
        return None

    def _checksum(self, chunk: Chunk, packed: bytes | np.ndarray) -> bytes:
        """It covers what the chunk is meant to be, so another chunk cannot pass for this one."""
        meaning = f"{self.folder.name} {self.shape} {self.chunks} {self.dtype.str} {chunk}"
        value = google_crc32c.extend(google_crc32c.value(meaning.encode()), packed)
        return value.to_bytes(_CHECKSUM_BYTES, "little")

    def _chunks_in(self, box: Box) -> Iterator[Chunk]:
        return product(*(range(part.start, part.stop) for part in self._touched(box)))

    def _cells(self, chunk: Chunk) -> Box:
        return tuple(
            slice(i * size, min((i + 1) * size, length))
            for i, size, length in zip(chunk, self.chunks, self.shape, strict=True)
        )


def _upload(place: Location, data: bytes, then: Callable[[], object]) -> None:
    try:
        put(place, data)
    finally:
        then()


def put(place: Location, data: bytes) -> None:
    """Write a chunk. It is not synced: the checksum finds out what a power cut leaves."""
    if place.is_local:
        retrying(_put_locally, place.path, data)
    else:
        place.write_bytes(data)


def _put_locally(path: str, data: bytes) -> None:
    # By way of another name, since a task that is run twice must not disturb a reader.
    unfinished = f"{path}.{uuid.uuid4().hex}.partial"
    # If the folder is purged meanwhile, the chunk is lost like any other, and its reader says so.
    with contextlib.suppress(FileNotFoundError):
        os.makedirs(os.path.dirname(path), exist_ok=True)
        try:
            with open(unfinished, "wb") as file:
                file.write(data)
            os.replace(unfinished, path)
        except BaseException:
            os.unlink(unfinished)
            raise


def _extent(box: Box) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in box)


def _within(inner: Box, outer: Box) -> Box:
    return tuple(
        slice(a.start - b.start, a.stop - b.start) for a, b in zip(inner, outer, strict=True)
    )
