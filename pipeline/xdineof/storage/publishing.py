"""Turning a complete draft into the output, in steps that are all safe to repeat."""

import os
from collections.abc import Callable
from dataclasses import dataclass

from xdineof.storage import guard
from xdineof.storage.bulk import for_each, remove_objects
from xdineof.storage.guard import METADATA
from xdineof.storage.locations import Location
from xdineof.storage.lock import Lock
from xdineof.storage.retry import retrying
from xdineof.storage.state import Journal, digest

DRAFT_STORE = "draft"
DRAFT_FILE = "draft.nc"


@dataclass(frozen=True)
class Publisher:
    """Moves the draft in `folder` to `output`. `record` makes the journal's phase durable."""

    folder: Location
    output: Location
    lock: Lock
    record: Callable[[], None]

    @property
    def draft(self) -> Location:
        return self.folder / DRAFT_STORE

    def plan_store(self) -> Journal:
        if not (self.draft / METADATA).exists():
            raise RuntimeError(f"{self.draft} is not a Zarr store, so there is nothing to publish")
        if self.draft.is_local:  # A killed worker leaves the chunk that it was writing.
            for name in filter(guard.is_litter, self.draft.files()):
                (self.draft / name).remove()
        return Journal("store")

    def plan_file(self, local_path: "str | os.PathLike[str]") -> Journal:
        (self.folder / DRAFT_FILE).upload(local_path)
        return Journal("file")

    def plan_changes(self, hide: bool) -> Journal:
        old = (self.output / METADATA).read_bytes()
        new = (self.draft / METADATA).read_if_present()
        if new is None:  # Hiding takes the root away, so there must be one to put back.
            (self.draft / METADATA).write_bytes(new := old)
        roots = [digest(old), digest(new), *([None] if hide else [])]
        members = [n for n in self.output.children() if (self.output / n / METADATA).exists()]
        return Journal("changes", hide=hide, roots=roots, members=members)

    def still_applies(self, journal: Journal) -> bool:
        """Whether an interrupted publication is of use, given what people did since."""
        if journal.kind == "changes":
            root = digest((self.output / METADATA).read_if_present())
            return root in journal.roots and set(journal.members) <= set(self.output.children())
        source = self._source(journal)
        whole = self.output / METADATA if journal.kind == "store" else self.output
        if journal.phase == "done" or not source.exists():
            return whole.exists()
        # Remotely, a store without its root is one that this publication had begun to clear.
        intact = self.output.kind() == "file" or (self.output / METADATA).exists()
        if self.output.is_local or (intact and journal.phase == "clearing"):
            guard.require_replaceable(self.output)
        return True

    def complete(self, journal: Journal) -> None:
        if journal.phase == "done":
            return
        if journal.kind == "changes":
            if journal.hide and (self.draft / METADATA).exists():
                (self.output / METADATA).remove()
            self._transfer(self.draft.files())
        elif self.output.is_local:
            self._rename(self._source(journal))
        else:
            self._copy(journal)
        journal.phase = "done"
        self.record()

    def _source(self, journal: Journal) -> Location:
        return self.folder / (DRAFT_FILE if journal.kind == "file" else DRAFT_STORE)

    def _rename(self, source: Location) -> None:
        if not source.exists():
            return
        # One file replaces another in one step; a folder has to make way first.
        if self.output.exists() and "directory" in (source.kind(), self.output.kind()):
            replaced = self.folder / "replaced"
            replaced.remove()
            _move(self.output, replaced)
        _move(source, self.output)

    def _copy(self, journal: Journal) -> None:
        if journal.phase == "clearing":
            self._clear_store()
            if journal.kind == "store" and self.output.kind() == "file":
                self.output.remove()
            journal.phase = "moving"
            self.record()
        if journal.kind == "file":
            _move(self._source(journal), self.output)
        else:  # Objects appear whole, and the old ones are gone, so what is there is done.
            self._transfer(sorted(set(self.draft.files()) - set(self.output.files())))

    def _clear_store(self) -> None:
        def remaining() -> list[str]:
            self.lock.require()
            return [n for n in self.output.files() if guard.is_zarr_key(n) or guard.is_litter(n)]

        (self.output / METADATA).remove()
        # Readers take a missing chunk for an empty one, so the metadata goes before the chunks.
        for wave in reversed(_waves(remaining())[1:]):
            for_each(lambda name: (self.output / name).remove(), wave)
        prefix = self.output.path
        remove_objects(self.output.fs, lambda: [f"{prefix}/{name}" for name in remaining()])

    def _transfer(self, names: list[str]) -> None:
        def move(name: str) -> None:
            self.lock.require(ask=False)
            _move(self.draft / name, self.output / name)

        for wave in _waves([name for name in names if not guard.is_litter(name)]):
            self.lock.require()
            for_each(move, wave)


def _waves(names: list[str]) -> list[list[str]]:
    """Chunks, then the metadata of arrays, then that of groups from the deepest to the root.

    The first wave is always the chunks, even if there are none.
    """
    chunks = [name for name in names if name.rpartition("/")[2] != METADATA]
    nodes = {name.removesuffix(METADATA) for name in set(names) - set(chunks)}
    groups = {a for a in nodes if not a or any(b != a and b.startswith(a) for b in nodes)}
    depths = sorted({group.count("/") for group in groups}, reverse=True)
    levels = [nodes - groups, *({g for g in groups if g.count("/") == depth} for depth in depths)]
    return [chunks, *(sorted(node + METADATA for node in level) for level in levels)]


def _move(source: Location, target: Location) -> None:
    """Rename locally. Elsewhere copy, and leave the source for the clean-up."""
    if source.is_local:
        retrying(_rename, source.path, target.path)
    elif source.is_object_store:
        retrying(source.fs.cp_file, source.path, target.path)
    else:
        target.write_bytes(source.read_bytes())


def _rename(source: str, target: str) -> None:
    os.makedirs(os.path.dirname(target), exist_ok=True)
    os.replace(source, target)
