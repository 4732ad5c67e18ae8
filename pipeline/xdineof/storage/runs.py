"""A run's own part of the work folder. Its name is used once, and shared only by resuming it."""

import hashlib
import json
import uuid
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self

from xdineof.storage import nodes, operations
from xdineof.storage.locations import Location
from xdineof.storage.uploads import Uploads

_FOLDER = "xdineof.run."
_TICKET = "xdineof.resume."


@dataclass(frozen=True)
class Run:
    work: Location
    id: str = field(default_factory=lambda: uuid.uuid4().hex[:12])

    @classmethod
    def among(cls, work: Location, names: Iterable[str]) -> list[Self]:
        """The runs that these names in the work folder belong to."""
        ids = {name.split(".")[2] for name in names if name.startswith((_FOLDER, _TICKET))}
        return [cls(work, each) for each in sorted(ids)]

    @property
    def folder(self) -> Location:
        return self.work / f"{_FOLDER}{self.id}"

    @property
    def ticket(self) -> Location:
        """Lets the run be resumed. It is written before all else of the run, and removed first."""
        return self.work / f"{_TICKET}{self.id}"

    @property
    def scratch_note(self) -> Location:
        """Names a scratch folder elsewhere, so that whoever clears up finds it."""
        return self.folder / "scratch.txt"

    @property
    def scratch_name(self) -> str:
        # Not derived from the output's path: in two containers, one path names two outputs.
        return f"xdineof-scratch-{self.id}"

    def fingerprint(self) -> dict[str, str]:
        """Empty if the run cannot be resumed. It holds digests, and so no credential."""
        return nodes.parsed(self.ticket.read_if_present())


class SavedSteps:
    """A run's checkpoints. One that is missing or damaged is simply not there.

    That is why the run need not wait for a disk or a bucket to store them.
    """

    def __init__(self, run: Run, resumed: bool) -> None:
        self._folder = run.folder / "checkpoints"
        self._names = set(self._folder.files() if resumed else ())
        self._uploads = Uploads()

    def load(self, name: str) -> bytes | None:
        if name not in self._names:
            return None
        self.finish()
        data = (self._folder / name).read_if_present()
        return data[4:] if data and data[:4] == _checksum(data[4:]) else None

    def save(self, name: str, data: bytes) -> None:
        """Only a checkpoint that replaces another is sure to be stored when this returns."""
        place, content = self._folder / name, _checksum(data) + data
        if name in self._names:
            self.finish()
            place.write_bytes(content)
        else:
            self._uploads.add(partial(operations.put, place, content), len(content))
        self._names.add(name)

    def finish(self) -> None:
        """Wait until all are stored."""
        self._uploads.finish()

    def settle(self) -> None:
        """Wait until none is on its way, so that none arrives after the folder is cleared."""
        self._uploads.settle()


def _checksum(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(4)


def digest(value: Any) -> str:
    def plain(value: Any) -> Any:
        # NumPy abbreviates the text of long arrays, and the order of a set varies between runs.
        if hasattr(value, "tolist"):
            return value.tolist()
        return sorted(value, key=str) if isinstance(value, set | frozenset) else str(value)

    return hashlib.sha256(json.dumps(value, sort_keys=True, default=plain).encode()).hexdigest()


def digests(fingerprint: Mapping[str, Any]) -> dict[str, str]:
    return {key: digest(value) for key, value in fingerprint.items()}
