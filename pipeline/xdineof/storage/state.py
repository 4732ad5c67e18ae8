"""The work folder's marker, which says how far a run has come.

It is one file, replaced whole, so that no kill can leave its parts at odds.
"""

import hashlib
import json
import uuid
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, Literal, Self

from xdineof.errors import InputError
from xdineof.storage.locations import Location

MARKER = "xdineof.json"


@dataclass
class Journal:
    """A publication that has been decided on, and that whoever holds the lock next completes."""

    kind: Literal["store", "file", "changes"]
    phase: Literal["clearing", "moving", "done"] = "clearing"
    hide: bool = False
    roots: list[str | None] = field(default_factory=list)
    """For changes: digests of the root metadata that the store may have on the way."""
    members: list[str] = field(default_factory=list)
    """For changes: the arrays and groups that the store had."""


@dataclass
class RunState:
    """What the next run must know. It holds digests, and so no credential."""

    id: str = field(default_factory=lambda: uuid.uuid4().hex[:12])
    fingerprint: dict[str, str] | None = None
    """Set only while the checkpoints, draft and scratch are whole and belong to this run."""
    base: str | None = None
    """For an update: a digest of the root metadata that it started from."""
    scratches: list[str] = field(default_factory=list)
    """The scratch folders that have been given to runs, for clearing up after them all."""
    journal: Journal | None = None

    @classmethod
    def read(cls, folder: Location) -> Self:
        data = (folder / MARKER).read_if_present()
        if data is None:
            return cls()
        try:
            fields = json.loads(data)
            journal = fields["journal"] and Journal(**fields["journal"])
            return cls(**{**fields, "journal": journal})
        except (ValueError, TypeError, KeyError):
            raise InputError(
                f"{folder} is damaged or from another version of xdineof; finish that run with "
                "its version, or move the folder away"
            ) from None

    def write(self, folder: Location) -> None:
        (folder / MARKER).write_bytes(json.dumps(asdict(self), indent=1).encode())


def digest(data: bytes | None) -> str | None:
    return None if data is None else hashlib.sha256(data).hexdigest()


def digests(fingerprint: Mapping[str, Any]) -> dict[str, str]:
    def plain(value: Any) -> Any:
        # NumPy abbreviates the text of long arrays, and the order of a set varies between runs.
        if hasattr(value, "tolist"):
            return value.tolist()
        return sorted(value, key=str) if isinstance(value, set | frozenset) else str(value)

    texts = {k: json.dumps(v, sort_keys=True, default=plain) for k, v in fingerprint.items()}
    return {key: hashlib.sha256(text.encode()).hexdigest() for key, text in texts.items()}
