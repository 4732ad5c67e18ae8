"""Publishing one file, which replaces the old one in a single step."""

import os

from xdineof.storage import nodes, old_journal, operations
from xdineof.storage.draft import IncompleteDraftError
from xdineof.storage.exports import ExportPublisher
from xdineof.storage.locations import Location
from xdineof.storage.publisher import Connect
from xdineof.storage.runs import Run, digest


class FilePublisher(ExportPublisher):
    def take_over(self, work: Location, connect: Connect) -> bool:
        self._remove_sources(work)
        return old_journal.complete_file(work, self.output)

    def published(self, run: Run | None) -> str | None:
        note = nodes.parsed((run.folder / "published.json").read_if_present() if run else None)
        arrived = note and self._stamp() != note["replaces"] and self.output.size() == note["size"]
        return note["fingerprint"] if arrived else None

    def publish(self, run: Run, local_file: "str | os.PathLike[str]", fingerprint: str) -> None:
        size, source = os.path.getsize(local_file), self._new_source(run)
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

    def _stamp(self) -> str | None:
        if not self.output.exists():
            return None
        info = self.output.info()
        stamps = [info.get(key) for key in ("size", "mtime", "LastModified", "ETag")]
        return digest(stamps + [info[key] for key in ("etag", "generation") if key in info])
