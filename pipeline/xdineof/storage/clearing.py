"""Removing what runs have left, without ever touching a successor's work."""

import logging
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from xdineof.storage import old_journal
from xdineof.storage.bulk import Executor, together
from xdineof.storage.locations import Location, redact
from xdineof.storage.lock import PREFIX
from xdineof.storage.publisher import Publisher
from xdineof.storage.runs import Run

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Clearing:
    work: Location
    publisher: Publisher
    scratch_root: Location | None
    storage_options: Mapping[str, Any] | None = None

    def remove_runs(self, workers: Executor, but: Run | None = None) -> None:
        """Remove the checkpoints, scratch and draft of every run, or of every other."""
        lock, remote = self.publisher.lock, not self.work.is_local
        names, drafts = together(self.work.children, self.publisher.drafts, remote=remote)
        runs = {*Run.among(self.work, names), *(Run(self.work, name) for name in drafts)} - {but}
        others = [name for name in names if not (Run.among(self.work, [name]) or lock.owns(name))]
        if not (runs or others):
            return
        # Names are used once, so with the lock still held none of these is a successor's.
        lock.require()
        for run in filter(None, runs):
            for name in names:  # With what a kill left of writing it.
                if name.startswith(run.ticket.name):
                    (self.work / name).remove_file()
        # And with the lock held now, no successor has resumed one of them, or ever will.
        lock.require()
        for run in filter(None, runs):
            if run.id in drafts:
                self.publisher.remove_draft(run, workers)
            if noted := run.scratch_note.read_if_present():
                self._remove_scratch(noted.decode(), run, workers)
            elif self.scratch_root:
                (self.scratch_root / run.scratch_name).remove_with(workers)
            run.folder.remove_with(workers)
        if old_journal.MARKER in others:
            marker = old_journal.marker_of(self.work)
            for url in marker.get("scratches", ()):
                self._remove_scratch(url, Run(self.work, marker["id"]), workers)
        # Without the marker, the folder would no longer be recognised.
        for name in sorted(others, key=lambda name: name == old_journal.MARKER):
            if not name.removeprefix(PREFIX).isdigit():  # A contender's lock is its own to remove.
                (self.work / name).remove_with(workers)

    def _remove_scratch(self, url: str, run: Run, workers: Executor) -> None:
        if not url.endswith(run.scratch_name):
            return
        # Its own options were not recorded. This run's suit it only if it uses the same storage.
        places = [place for place in (self.scratch_root, self.work) if place]
        kin = [p for p in places if not p.is_local and url.startswith(str(p).partition("://")[0])]
        try:
            if os.path.isabs(url):
                Location(url).remove_with(workers)
            elif kin:
                Location.parse(url, self.storage_options or kin[0].options).remove_with(workers)
            else:
                logger.warning("The earlier scratch folder %s is no longer needed", url)
        except Exception as error:
            logger.warning("Could not remove the scratch folder %s: %s", url, redact(str(error)))
