"""What a workspace asks of each kind of output."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager

from xdineof.storage import nodes
from xdineof.storage.bulk import Executor, Map
from xdineof.storage.draft import Draft
from xdineof.storage.locations import Location
from xdineof.storage.lock import Lock
from xdineof.storage.runs import Run, digest

Connect = Callable[[], AbstractContextManager[Executor]]
"""Connects to workers. Only the recovery of a large publication is worth that."""


class Publisher(ABC):
    def __init__(self, output: Location, lock: Lock) -> None:
        self.output, self.lock = output, lock

    @abstractmethod
    def take_over(self, work: Location, connect: Connect) -> bool:
        """Keep earlier writers from publishing. True if that meant completing a publication."""

    @abstractmethod
    def write(self, run: Run, draft: Draft, tasks: Map, workers: Executor) -> None:
        """Run those of the draft's tasks that have not run yet. No reader sees that."""

    def version(self) -> str | None:
        """Changes with each publication, but not with what users add."""
        if found := nodes.attributes(self.output, nodes.PUBLICATION):
            return str(found.get("id"))
        root = nodes.attributes(self.output, "")
        return digest(root) if root else None

    def published(self, run: Run | None) -> str | None:
        """The digest of the fingerprint of the output's run, if that is `run` or none is given."""
        found = nodes.attributes(self.output, nodes.PUBLICATION)
        return found.get("fingerprint") if run is None or found.get("run") == run.id else None

    def drafts(self) -> list[str]:
        """The ids of the runs that have something in the output."""
        return []

    def remove_draft(self, run: Run, workers: Executor) -> None:
        """Remove what `run` has in the output."""
        return


class StorePublisher(Publisher):
    @abstractmethod
    def publish(self, run: Run, draft: Draft, fingerprint: str | None, workers: Executor) -> None:
        """Check the draft, and make the store show it."""
