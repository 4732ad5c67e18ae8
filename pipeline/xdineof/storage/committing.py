"""Publishing to an Icechunk repository: tasks write chunks into it, and one commit shows them."""

import json
import os
import pickle
import zlib
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any
from uuid import uuid4

from zarr.abc.store import RangeByteRequest
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync

from xdineof.errors import InputError
from xdineof.storage import guard, nodes, operations, repositories
from xdineof.storage.bulk import Executor, Map, for_each
from xdineof.storage.draft import Draft, IncompleteDraftError, Render, Span, Tasks, encode
from xdineof.storage.locations import Location
from xdineof.storage.lock import Lock
from xdineof.storage.nodes import METADATA, Node
from xdineof.storage.pieces import Manifest, measured
from xdineof.storage.publisher import Connect, StorePublisher
from xdineof.storage.repositories import BRANCH
from xdineof.storage.runs import Run
from xdineof.storage.zarr_stores import as_buffer, get

_FILES_AT_ONCE = 10_000


def write_chunks(
    fork: bytes, arrays: Mapping[str, Node], render: Render, batch: Sequence[Any]
) -> tuple[bytes, list[Span], bytes]:
    """One task. Its chunks count only if the client merges the session that it returns."""
    repositories.library("the output")
    session, spans, manifest = pickle.loads(fork), [], Manifest()
    for span, objects in encode(arrays, render, batch):
        _set(session.store, objects)
        spans.append(span)
        manifest |= {key: measured(data) for key, data in objects.items()}
    return pickle.dumps(session), spans, _packed(manifest)


def check_chunks(store: Any, read_all: bool, packed: bytes) -> list[str]:
    """The keys in a manifest whose chunks are missing or damaged."""
    icechunk, manifest = repositories.library("the output"), json.loads(zlib.decompress(packed))

    def is_whole(key: str) -> bool:
        size = manifest[key][0]
        try:
            if read_all:
                return measured(get(store, key) or b"") == manifest[key]
            last = RangeByteRequest(size - 1, size)
            return len(sync(store.get(key, default_buffer_prototype(), last)) or b"") == 1
        except icechunk.IcechunkError:
            return False

    return [
        k for k, whole in zip(manifest, for_each(is_whole, [*manifest]), strict=True) if not whole
    ]


def commit(output: Location, repository: Any, snapshot: str, base: str) -> None:
    """Make `snapshot` the newest, unless another has followed `base`."""
    try:
        repository.reset_branch(BRANCH, snapshot, from_snapshot_id=base)
    except Exception:
        # A repeated request can collide with its own first attempt.
        if (newest := repository.lookup_branch(BRANCH)) == base:
            raise
        if newest != snapshot:
            raise InputError(
                f"another writer has committed to {output} during this run, which therefore "
                "changed nothing; repeat the command"
            ) from None


class RepositoryPublisher(StorePublisher):
    def __init__(self, output: Location, lock: Lock) -> None:
        super().__init__(output, lock)
        self._icechunk = repositories.library(output)
        self._repository: Any = None
        self._session: Any = None
        self._base, self._started = "", 0.0
        self._forks: list[Any] = []
        self._written: list[Tasks] = []
        self._manifests: list[bytes] = []

    def take_over(self, work: Location, connect: Connect) -> bool:
        return False  # A commit is never left half done.

    def write(self, run: Run, draft: Draft, tasks: Map, workers: Executor) -> None:
        """An interrupted run's chunks are written again, since sessions are not checkpointed."""
        self._begin(run)
        if not (waiting := [each for each in draft.tasks if each not in self._written]):
            return
        # Icechunk 1 forks only an unchanged session, and 2 merges no fork that replaced an array.
        early = self._icechunk.__version__.startswith("1.")
        merged = self._session.fork() if early else self._session
        _declare(merged.store, draft, [path for each in waiting for path in each.paths])
        fork = pickle.dumps(merged if early else merged.fork())
        for each in waiting:
            arrays = {path: draft.node(path) for path in each.paths}
            task = each.declared(partial(write_chunks, fork, arrays, each.render))
            for session, spans, manifest in workers.map(task, each.batches()):
                merged.merge(pickle.loads(session))
                draft.tick(spans)
                self._manifests.append(manifest)
        self._forks += [merged] if early else []
        self._written += waiting

    def publish(self, run: Run, draft: Draft, fingerprint: str | None, workers: Executor) -> None:
        self.write(run, draft, workers.map, workers)
        draft.require_complete()
        draft.sign(
            {"id": uuid4().hex, "run": run.id, "fingerprint": fingerprint}, consolidate=False
        )
        self._finish_session(draft)
        self.lock.require()
        # Unlike a commit, this leaves room to check and sync the snapshot before anyone sees it.
        snapshot = self._session.flush(draft.message)
        store = self._repository.readonly_session(snapshot_id=snapshot).store
        check = partial(check_chunks, store, self.output.is_local)
        for damaged in filter(None, workers.map(check, self._manifests)):
            raise IncompleteDraftError(
                f"the new chunk {damaged[0]} is missing from {self.output} or cut short, so "
                "nothing was committed; repeat the command, and collect no garbage meanwhile"
            )
        self._sync()
        self.lock.require()
        commit(self.output, self._repository, snapshot, self._base)
        self._sync(but="chunks")

    def _begin(self, run: Run) -> None:
        if self._session is not None:
            return
        if self.output.is_local:  # By the clock of the file system, which may be another host's.
            (clock := run.folder / "started").write_bytes(b"")
            self._started = os.stat(clock.path).st_mtime
        is_refused = self.lock.conditions == "refused"
        config = repositories.without_conditions(self.output) if is_refused else None
        self._repository = repositories.opened(self.output, config) or self._create(config)
        self._session = self._repository.writable_session(BRANCH)
        self._base = self._session.snapshot_id

    def _create(self, config: Any) -> Any:
        # Icechunk wants an empty place, where an earlier attempt or `zarr.open` may have been.
        leftovers = self.output.files()  # Not folders, which a successor may have filled.
        self.lock.require()
        guard.require_vacant(self.output)
        for name in leftovers:
            (self.output / name).remove()
        return self._icechunk.Repository.create(repositories.storage_of(self.output), config)

    def _finish_session(self, draft: Draft) -> None:
        store, objects = self._session.store, draft.objects()
        for fork in self._forks:
            self._session.merge(fork)
        for path in sorted({*draft.stored} - {*draft.paths(), *draft.kept}, reverse=True):
            sync(store.delete(nodes.key_of(path)))
        declared = {path for each in self._written for path in each.paths}
        _declare(store, draft, sorted({*draft.paths()} - declared))
        _set(store, objects)
        chunks = {k: measured(data) for k, data in objects.items() if not k.endswith(METADATA)}
        self._manifests.append(_packed(chunks))

    def _sync(self, but: str = "") -> None:
        """Icechunk syncs nothing."""
        if self.output.is_local:
            new = _files_since(Path(self.output.path), self._started, but)
            while batch := list(islice(new, _FILES_AT_ONCE)):
                names = [os.path.relpath(path, self.output.parent.path) for path in batch]
                operations.sync(self.output.parent, names)


def _declare(store: Any, draft: Draft, paths: Sequence[str]) -> None:
    for path in paths:
        key, node = nodes.key_of(path), draft.node(path)
        old = nodes.parsed(get(store, key))
        if old and not draft.is_patched(path) and (nodes.is_array(old) or nodes.is_array(node)):
            sync(store.delete(key))  # With all of its chunks.
        _set(store, {key: nodes.encoded(node)})


def _set(store: Any, objects: Mapping[str, bytes]) -> None:
    for_each(lambda key: sync(store.set(key, as_buffer(objects[key]))), [*objects])


def _packed(manifest: Manifest) -> bytes:
    return zlib.compress(json.dumps(manifest).encode())


def _files_since(folder: Path, time: float, but: str) -> Iterator[str]:
    with os.scandir(folder) as entries:
        for entry in entries:
            if entry.is_dir():
                yield from () if entry.name == but else _files_since(Path(entry.path), time, but)
            elif max(entry.stat().st_mtime, entry.stat().st_ctime) >= time:  # Or newly linked.
                yield entry.path
