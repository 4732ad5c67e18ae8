"""Publishing one file, which replaces the old one in a single step."""

import os
import uuid
from dataclasses import replace

from xdineof.storage import nodes, old_journal, operations
from xdineof.storage.bulk import Executor, Map
from xdineof.storage.draft import Draft, IncompleteDraftError
from xdineof.storage.locations import Location
from xdineof.storage.lock import Lock
from xdineof.storage.pieces import Pieces, PieceStore
from xdineof.storage.publisher import Connect, Publisher
from xdineof.storage.runs import Run, digest

_RESULT = "xdineof.result."


class FilePublisher(Publisher):
    """The file is made from a draft of a store, which stays in the work folder."""

    def __init__(self, output: Location, lock: Lock) -> None:
        super().__init__(output, lock)
        self._pieces: dict[str, Pieces] = {}

    def take_over(self, work: Location, connect: Connect) -> bool:
        if stale := [name for name in work.children() if name.startswith(_RESULT)]:
            self.lock.require()  # With the lock still held, none of them is a successor's.
            for name in stale:
                (work / name).remove()
        return old_journal.complete_file(work, self.output)

    def version(self) -> None:
        return None  # Nothing of the old file goes into the new one.

    def published(self, run: Run | None) -> str | None:
        note = nodes.parsed((run.folder / "published.json").read_if_present() if run else None)
        arrived = note and self._stamp() != note["replaces"] and self.output.size() == note["size"]
        return note["fingerprint"] if arrived else None

    def write(self, run: Run, draft: Draft, tasks: Map, workers: Executor) -> None:
        self._pieces_of(run).write(draft, tasks)

    def readable(self, run: Run, draft: Draft, workers: Executor) -> Location:
        """The draft as a store."""
        self.lock.require()
        checked, folder = self._pieces_of(run).secured(draft, workers.map), run.folder / "draft"
        draft.set_node("", nodes.consolidated({path: draft.node(path) for path in draft.paths()}))
        return replace(folder, view=PieceStore.of(draft, folder, checked))

    def publish(self, run: Run, local_file: "str | os.PathLike[str]", fingerprint: str) -> None:
        size, source = os.path.getsize(local_file), run.work / f"{_RESULT}{uuid.uuid4().hex}"
        note = {"size": size, "replaces": self._stamp(), "fingerprint": fingerprint}
        try:
            source.upload(local_file)
            (run.folder / "published.json").write_bytes(nodes.encoded(note))
            whole = source.size() == size
            # After the upload: a successor either makes this fail, or takes the source away.
            self.lock.require()
            if not (whole and operations.move(self.output, source, size)):
                self.lock.require()
                raise IncompleteDraftError(f"{source} is missing or cut short; repeat the command")
        finally:
            source.remove()
        operations.sync(self.output.parent, [self.output.name], files=False)

    def _pieces_of(self, run: Run) -> Pieces:
        return self._pieces.setdefault(run.id, Pieces(run.folder / "draft", run.folder / "draft"))

    def _stamp(self) -> str | None:
        if not self.output.exists():
            return None
        info = self.output.fs.info(self.output.path)
        return digest([info.get(key) for key in ("size", "mtime", "LastModified", "ETag")])
