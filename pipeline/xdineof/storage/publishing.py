"""Publishing to a plain Zarr store.

New objects are checked inside the store before a journal decides that they replace the old ones.
From then on, nothing outside the store is needed to complete that.
"""

import contextlib
import logging
import uuid
from functools import partial

from xdineof.storage import nodes, old_journal, operations, placing
from xdineof.storage.bulk import MANY_OBJECTS, Executor, Map, together
from xdineof.storage.draft import Draft
from xdineof.storage.journal import Entries, Journal, is_entry
from xdineof.storage.locations import Location
from xdineof.storage.lock import Lock
from xdineof.storage.nodes import PENDING, PUBLICATION, SIGNATURE, Node
from xdineof.storage.pieces import Pieces
from xdineof.storage.publisher import Connect, StorePublisher
from xdineof.storage.runs import Run

logger = logging.getLogger(__name__)


def is_unsettled(store: Location, work: Location) -> bool:
    """Whether a publication may have been left unfinished."""
    pending, has_old_journal = together(
        (store / PENDING).children, partial(old_journal.is_in, work), remote=not work.is_local
    )
    return any(map(is_entry, pending)) or has_old_journal


class ZarrPublisher(StorePublisher):
    def __init__(self, output: Location, lock: Lock) -> None:
        super().__init__(output, lock)
        self._entries = Entries(output, lock)
        self._pieces: dict[str, Pieces] = {}

    def take_over(self, work: Location, connect: Connect) -> bool:
        completed, before = False, Node()
        while journal := self._entries.take_over():
            logger.info("Completing the interrupted publication of %s", self.output)
            before = nodes.read(self.output)
            for key in journal.attributes:
                before.get("attributes", {}).pop(key, None)
            large = sum(piece.objects for piece in journal.pieces) > MANY_OBJECTS
            with connect() if large else contextlib.nullcontext(Executor()) as workers:
                placing.complete(self.output, journal, workers.map, check=True)
                self.remove_draft(Run(work, journal.run), workers)
            completed = True
        last, marker, root = together(
            partial(nodes.attributes, self.output, PUBLICATION),
            partial(old_journal.marker_of, work),
            partial(nodes.read, self.output),
            remote=not work.is_local,
        )
        if completed or self._entries.found_any:
            if "run" in last and last["run"] in self.drafts():
                # A stale writer could still copy these over the next publication.
                self.remove_draft(Run(work, last["run"]), Executor())
                completed = True
            self._entries.remove_past()
        else:
            operations.prune(self.output, PENDING)
        if draft := old_journal.draft_of(work, marker, self.output, last):
            logger.info("Completing the interrupted publication of %s", self.output)
            self.publish(Run(work), draft, None, Executor())
            completed = True
        elif "root" in last and (draft := self._mended(last["root"], root, before)):
            logger.info("Restoring the metadata of the root of %s", self.output)
            self.publish(Run(work), draft, last.get("fingerprint"), Executor())
        return completed

    def write(self, run: Run, draft: Draft, tasks: Map, workers: Executor) -> None:
        self._pieces_of(run).write(draft, tasks)

    def publish(self, run: Run, draft: Draft, fingerprint: str | None, workers: Executor) -> None:
        self.lock.require()
        pieces, name = self._pieces_of(run), uuid.uuid4().hex
        checked = pieces.secured(draft, workers.map)
        draft.sign({"id": name, "run": run.id, "fingerprint": fingerprint}, consolidate=True)
        drafted = {path: draft.node(path) for path in draft.paths()}
        replaced = sorted({*drafted} & {"", *draft.stored} - {PUBLICATION})
        journal = Journal(
            name,
            self._entries.base,
            run.id,
            checked,
            pieces.secured_objects(draft.objects()),
            attributes=list(draft.stored.get("", {}).get("attributes", {})),
            closed=replaced if draft.hide else [],
            obsolete=placing.obsolete(
                {path: node for path, node in draft.stored.items() if path not in draft.kept},
                drafted,
            ),
        )
        if journal.closed or journal.obsolete:
            notice, data = placing.notice_of(self.output, journal)
            operations.put(notice, data)
            operations.sync(notice.parent.parent, [f"{name}/{notice.name}"])
        self._entries.decide(journal)
        placing.complete(self.output, journal, workers.map)
        self.remove_draft(run, workers)
        self._entries.remove_past()
        self._entries.follow(journal)

    def drafts(self) -> list[str]:
        pending = self.output / PENDING
        folders = [pending / name for name in pending.children() if not is_entry(name)]
        return [folder.name for folder in folders if not folder.is_emptied()]

    def remove_draft(self, run: Run, workers: Executor) -> None:
        (self.output / PENDING / run.id).remove_with(workers)
        operations.prune(self.output, PENDING)

    def _pieces_of(self, run: Run) -> Pieces:
        safe = self.output / PENDING / run.id
        # Files are renamed for nothing. In a bucket, that would be one more copy of each object.
        drafted = run.folder / "draft" if safe.is_local else safe
        return self._pieces.setdefault(run.id, Pieces(drafted, safe))

    def _mended(self, published: dict, root: Node, before: Node) -> Draft | None:
        """A new root, if another tool has wiped it, or had added to one that is now replaced."""
        if nodes.CLOSED in root:
            return None
        attrs = root.get("attributes", {})
        whole = {**before.get("attributes", {}), **(published if SIGNATURE not in attrs else {})}
        whole |= attrs
        if whole.keys() == attrs.keys() and _listed(before) <= _listed(root):
            return None
        stored = nodes.walk(self.output)
        draft = Draft(stored=stored, kept=set(stored), hide=False)
        draft.set_node("", nodes.group(whole))
        return draft


def _listed(root: Node) -> set[str]:
    """The nodes in the consolidated metadata, but for those that come and go with the model."""
    listed = (root.get("consolidated_metadata") or {}).get("metadata", {})
    return {path for path in listed if not path.startswith("model/")}
