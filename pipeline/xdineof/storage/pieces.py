"""A draft's objects on storage: a folder for each task, with a manifest of what it wrote.

Each attempt at a task picks a new name, and reports it. So an object is written once, and what a
forgotten task writes later is part of nothing.
"""

import asyncio
import hashlib
import json
import uuid
import zlib
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple
from urllib.parse import quote

from zarr.storage import MemoryStore

from xdineof.storage import operations, uploads
from xdineof.storage.bulk import Map, for_each, map_waits
from xdineof.storage.draft import Draft, IncompleteDraftError, Render, Span, Tasks, encode
from xdineof.storage.locations import Location
from xdineof.storage.nodes import Node
from xdineof.storage.zarr_stores import as_buffer

_MANIFEST = ".manifest"
_ATTEMPTS = 3
_FLAT = "-flat"
"""Ends the name of a piece without subfolders, each of which would cost a sync on a disk."""
_LONGEST_NAME = 200

Manifest = dict[str, list[int]]
"""For each key, the object's size and checksum."""


class Piece(NamedTuple):
    name: str
    checksum: int
    """Of the manifest."""
    objects: int

    def key_of(self, key: str) -> str:
        """Where it keeps the store's `key`, within the folder of all pieces."""
        if self.name.endswith(_FLAT) and len(key := quote(key, safe="")) > _LONGEST_NAME:
            key = hashlib.sha256(key.encode()).hexdigest()
        return f"{self.name}/{key}"


def write(folder: Location, batches: Iterable[Mapping[str, bytes]]) -> Piece:
    name, manifest = uuid.uuid4().hex[:20] + _FLAT * folder.is_local, Manifest()
    place = Piece(name, 0, 0).key_of
    with uploads.overlapping() as waiting:
        for objects in batches:
            files = [(folder / place(key), data) for key, data in objects.items()]
            _put_all(files, waiting)
            manifest |= {key: measured(data) for key, data in objects.items()}
        listed = json.dumps(manifest).encode()
        _put_all([(folder / name / _MANIFEST, listed)], waiting)
    return Piece(name, zlib.crc32(listed), len(manifest))


def _put_all(files: Sequence[tuple[Location, bytes]], waiting: uploads.Uploads) -> None:
    if files and files[0][0].is_local:
        for_each(lambda pair: operations.put(*pair), files)
        return
    for target, data in files:
        waiting.add(partial(operations.put, target, data), len(data))


def write_piece(
    folder: Location, arrays: Mapping[str, Node], render: Render, batch: Sequence[Any]
) -> tuple[Piece, list[Span]]:
    spans = []

    def encoded() -> Iterable[dict[str, bytes]]:
        for span, objects in encode(arrays, render, batch):
            spans.append(span)
            yield objects

    return write(folder, encoded()), spans


def manifest_of(folder: Location, piece: Piece) -> Manifest | None:
    listed = (folder / piece.name / _MANIFEST).read_if_present()
    return json.loads(listed) if listed and zlib.crc32(listed) == piece.checksum else None


def holds(file: Location, entry: Sequence[int]) -> bool:
    data = file.read_if_present()
    return data is not None and measured(data) == list(entry)


def secure(drafted: Location, safe: Location, piece: Piece) -> bool:
    """Bring a piece from `drafted` to `safe` for good, and say whether it is whole there."""
    source, target = drafted / piece.name, safe / piece.name
    if source != target:
        # File by file: a removal that has opened a folder would follow it to its new place.
        operations.move(target / _MANIFEST, source / _MANIFEST, 0)
    if (manifest := manifest_of(safe, piece)) is None:
        return False
    if source != target:
        for key, (size, _) in manifest.items():
            operations.move(safe / piece.key_of(key), drafted / piece.key_of(key), size)
    if safe.is_object_store:  # An object cannot be half written there, so a listing will do.
        listed = target.request(safe.cloud.sizes, target.path)
        sizes = {path.removeprefix(f"{safe.path}/"): size for path, size in listed.items()}
        return all(sizes.get(piece.key_of(key)) == size for key, (size, _) in manifest.items())
    if not all(holds(safe / piece.key_of(key), entry) for key, entry in manifest.items()):
        return False
    operations.sync(safe, map(piece.key_of, (_MANIFEST, *manifest)))
    return True


def measured(data: bytes) -> list[int]:
    return [len(data), zlib.crc32(data)]


class Pieces:
    """The pieces of one draft, written to `drafted` and checked in `safe`."""

    def __init__(self, drafted: Location, safe: Location) -> None:
        self._drafted, self._safe = drafted, safe
        self._written: dict[Tasks, list[Piece]] = {}

    def write(self, draft: Draft, run: Map) -> None:
        """Run those of the draft's tasks that have not run yet."""
        for tasks in draft.tasks:
            if tasks not in self._written:
                self._written[tasks] = self._run(draft, tasks, tasks.batches(), run)

    def secured(self, draft: Draft, run: Map) -> list[Piece]:
        """Every task's piece, checked. Those that are not whole are made again."""
        self.write(draft, run)
        doubtful = [(tasks, i) for tasks, made in self._written.items() for i in range(len(made))]
        check = partial(secure, self._drafted, self._safe)
        for attempts_left in reversed(range(_ATTEMPTS)):
            pieces = [self._written[tasks][i] for tasks, i in doubtful]
            whole = map_waits(run, check, pieces, remote=not self._safe.is_local)
            if not (doubtful := [each for each, ok in zip(doubtful, whole, strict=True) if not ok]):
                break
            if not attempts_left:
                raise self._damaged()
            for tasks, pieces in self._written.items():
                numbers, batches = [i for of, i in doubtful if of is tasks], tasks.batches()
                again = self._run(draft, tasks, [batches[i] for i in numbers], run)
                for i, piece in zip(numbers, again, strict=True):
                    pieces[i] = piece
        draft.require_complete()
        copied = [
            self.secured_objects({key: (each.folder / key).read_bytes() for key in each.keys})
            for each in draft.copies
        ]
        return [piece for pieces in (*self._written.values(), copied) for piece in pieces]

    def secured_objects(self, objects: Mapping[str, bytes]) -> Piece:
        """A checked piece of objects from the client."""
        for _ in range(_ATTEMPTS):
            if secure(self._safe, self._safe, piece := write(self._safe, [objects])):
                return piece
        raise self._damaged()

    def _run(self, draft: Draft, tasks: Tasks, batches: Sequence[Any], run: Map) -> list[Piece]:
        arrays = {path: draft.node(path) for path in tasks.paths}
        pieces = []
        write_batch = tasks.declared(partial(write_piece, self._drafted, arrays, tasks.render))
        for piece, spans in run(write_batch, batches):
            pieces.append(Piece(*piece))
            draft.tick(spans)
        return pieces

    def _damaged(self) -> IncompleteDraftError:
        return IncompleteDraftError(
            f"chunks written to {self._drafted} go missing or are cut short, so nothing was "
            "published; check that storage, and that every worker sees the same"
        )


class PieceStore(MemoryStore):
    """A draft as a store to read from. Each chunk is checked as it is read."""

    @classmethod
    def of(cls, draft: Draft, folder: Location, pieces: Sequence[Piece]) -> "PieceStore":
        store = cls({k: as_buffer(data) for k, data in draft.objects().items()}, read_only=True)
        for piece in pieces:
            if (manifest := manifest_of(folder, piece)) is None:
                raise IncompleteDraftError(f"{folder} was removed; repeat the command")
            store.files |= {k: (folder / piece.key_of(k), entry) for k, entry in manifest.items()}
        return store

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.files: dict[str, tuple[Location, list[int]]] = {}

    async def get(self, key: str, prototype: Any = None, byte_range: Any = None) -> Any:
        if key not in self.files:
            return await super().get(key, prototype, byte_range)
        file, entry = self.files[key]
        data = await asyncio.to_thread(file.read_if_present)
        if data is None or measured(data) != entry:
            raise IncompleteDraftError(f"{file} is missing or damaged; repeat the command")
        return await MemoryStore({key: as_buffer(data)}).get(key, prototype, byte_range)
