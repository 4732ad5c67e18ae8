"""Deciding, once and for all, which publication follows the one that a store shows.

Entries are numbered within the publication that they start from, and created exclusively. A
writer announces its entry, checks its lock, and then creates it. So a successor either makes that
check fail, or finds the announcement and takes the number with an empty entry, or finds the
journal and completes it. Entries stay until the store shows a later publication, and then no
longer count.
"""

import json
from dataclasses import asdict, dataclass, field
from typing import Self

from xdineof.errors import InputError
from xdineof.storage import nodes, operations
from xdineof.storage.bulk import for_each
from xdineof.storage.locations import Location
from xdineof.storage.lock import Lock
from xdineof.storage.nodes import PENDING, PUBLICATION, Node
from xdineof.storage.pieces import Piece

_ANNOUNCED = ".announced"
_ENTRY = ".json"
_EMPTY = b"{}"


@dataclass(frozen=True)
class Journal:
    """A publication that has been decided on, and that anyone may complete."""

    id: str
    base: str
    """The id of the publication that it follows."""
    run: str
    pieces: list[Piece]
    last: Piece
    """The metadata and the small arrays."""
    attributes: list[str] = field(default_factory=list)
    """The names of those that the root had. Any others have been added since."""
    closed: list[str] = field(default_factory=list)
    """The nodes that do not open meanwhile."""
    obsolete: dict[str, list[Node]] = field(default_factory=dict)
    """The old and the new metadata of each node that loses objects. The new is empty if it goes."""

    @classmethod
    def parse(cls, data: bytes) -> Self:
        fields = json.loads(data)
        pieces = {"pieces": [Piece(*p) for p in fields["pieces"]], "last": Piece(*fields["last"])}
        return cls(**fields | pieces)


def shown(store: Location) -> str:
    """The id of the last publication that is complete. No id ever comes back."""
    return str(nodes.attributes(store, PUBLICATION).get("id", "none"))


def is_entry(name: str) -> bool:
    """Of the names in the pending folder. The others are those of runs."""
    return "." in name


class Entries:
    """Those of one store, as the holder of `lock` finds and adds to them."""

    def __init__(self, store: Location, lock: Lock) -> None:
        self._store, self._lock, self._folder = store, lock, store / PENDING
        self.base, self._number = "none", 0
        self.found_any = False
        """Whether the last `take_over` found anything pending."""

    def take_over(self) -> Journal | None:
        """Keep earlier writers from deciding anything, or return what one has decided."""
        names = self._folder.children()
        self.base, self._number = shown(self._store), 0
        self.found_any = bool(names)
        if names:  # With the lock still held, none of them is a successor's.
            self._lock.require()
        while self._name(_ANNOUNCED) in names or self._name(_ENTRY) in names:
            entry = self._folder / self._name(_ENTRY)
            if not operations.create(entry, _EMPTY) and (data := entry.read_if_present()):
                try:
                    return Journal.parse(data)
                except (ValueError, TypeError, KeyError):
                    raise InputError(
                        f"{entry} is damaged or from another version of xdineof; finish that run "
                        "with its version, or restore the store from a backup"
                    ) from None
            self._number += 1
        # A stale writer may have completed its publication, and removed its entry, meanwhile.
        return self.take_over() if names and shown(self._store) != self.base else None

    def decide(self, journal: Journal) -> None:
        """After this the publication happens, whatever becomes of this run."""
        operations.put(self._folder / self._name(_ANNOUNCED), b"")
        self._lock.require()
        name = self._name(_ENTRY)
        created = operations.create(self._folder / name, json.dumps(asdict(journal)).encode())
        if not created or shown(self._store) not in (journal.base, journal.id):
            raise self._lock.lost()
        operations.sync(self._store.parent, [f"{self._store.name}/{PENDING}/{name}"], files=False)

    def follow(self, journal: Journal) -> None:
        """Go on from a publication that is complete."""
        self.base, self._number = journal.id, 0

    def remove_past(self) -> None:
        names = list(filter(is_entry, self._folder.children()))
        # Asked after the listing, so that any other base in it is a past one.
        base = shown(self._store) if names else ""
        past = [self._folder / name for name in names if not name.startswith(f"{base}.")]
        for_each(Location.remove_file, past, remote=not self._folder.is_local)
        operations.prune(self._store, PENDING)

    def _name(self, suffix: str) -> str:
        return f"{self.base}.{self._number}{suffix}"
