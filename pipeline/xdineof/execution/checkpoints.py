"""The results of a run's steps, kept so that a repeated run computes only the rest."""

import io
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from typing import Any, Protocol

import google_crc32c

from xdineof.errors import RunError
from xdineof.execution import trees

BATCH_SECONDS = 60.0
"""The most work of a pass that an interruption costs, besides the tasks under way."""
BATCH_BYTES = 32_000_000
_NUMBER_BYTES = 8


class Checkpoints(Protocol):
    def load(self, name: str) -> bytes | None: ...
    def save(self, name: str, data: bytes) -> None: ...


class History:
    """Names each step and scratch array by its number and by all the results before it.

    If a lost step comes out differently when it is computed again, as it may in its last bit on
    another processor, nothing that followed from the old result is used.
    """

    def __init__(self, checkpoints: Checkpoints | None) -> None:
        self._checkpoints = checkpoints
        self._number = self._digest = 0
        self._withdrawn: dict[str, bytes] = {}
        self._steps: dict[str, int] = {}
        """The digest of each step's own results."""

    def name(self, kind: str) -> str:
        self._number += 1
        return f"{kind}-{self._number}-{self._digest:08x}"

    def depend_on(self, text: str) -> None:
        self._digest = _checksum(text.encode(errors="replace"), self._digest)

    def results(
        self, name: str, count: int, compute: Callable[[int], Any], kind: Any, saved: bool
    ) -> Iterator[Any]:
        """The `count` results of a step. `compute` generates them from a position on."""
        if self._checkpoints is None or not saved:
            yield from compute(0)
            return
        first = 0
        while first < count and (parts := self._load(f"{name}-{first}")):
            first += len(parts)
            for data in parts:
                self._note(name, data)
                yield trees.from_bytes(data, kind)
        if first == count:
            return
        with closing(compute(first)) as results:
            while first < count:
                batch = _next_batch(results, count - first)
                self._checkpoints.save(f"{name}-{first}", _joined(data for _, data in batch))
                first += len(batch)
                for result, data in batch:
                    self._note(name, data)
                    yield result

    def repeat(self, name: str, compute: Callable[[], Iterator[Any]]) -> None:
        """Go through a step again for what it writes. Its input may have changed meanwhile."""
        if self._checkpoints is None:
            deque(compute(), maxlen=0)
            return
        # Until the results prove the same, the old ones must not vouch for the new chunks.
        self._withdrawn.setdefault(name, self._checkpoints.load(f"{name}-0") or b"")
        self._checkpoints.save(f"{name}-0", b"")
        digest = 0
        for result in compute():
            digest = _checksum(trees.to_bytes(result), digest)
        if digest != self._steps.get(name):
            raise RunError(
                "scratch data was lost, and came out differently when it was made again, as it "
                "does if an input changes; repeat the command"
            )
        self._checkpoints.save(f"{name}-0", self._withdrawn.pop(name))

    def _note(self, name: str, data: bytes) -> None:
        self._steps[name] = _checksum(data, self._steps.get(name, 0))
        self._digest = _checksum(data, self._digest)

    def _load(self, name: str) -> list[bytes]:
        """Nothing, if the checkpoint is missing or damaged."""
        assert self._checkpoints is not None
        stored = self._checkpoints.load(name) or b""
        data = stored[:-_NUMBER_BYTES]
        if not data or stored[-_NUMBER_BYTES:] != _number(_checksum(data)):
            return []
        stream, parts = io.BytesIO(data), []
        while size := stream.read(_NUMBER_BYTES):
            parts.append(stream.read(int.from_bytes(size, "little")))
        return parts


def _joined(parts: Iterable[bytes]) -> bytes:
    data = b"".join(each for part in parts for each in (_number(len(part)), part))
    return data + _number(_checksum(data))


def _next_batch(results: Iterator[Any], left: int) -> list[tuple[Any, bytes]]:
    deadline, size, batch = time.monotonic() + BATCH_SECONDS, 0, []
    for result in results:
        batch.append((result, trees.to_bytes(result)))
        size += len(batch[-1][1])
        if len(batch) == left or size > BATCH_BYTES or time.monotonic() >= deadline:
            break
    return batch


def _checksum(data: bytes, earlier: int = 0) -> int:
    return google_crc32c.extend(earlier, data)


def _number(value: int) -> bytes:
    return value.to_bytes(_NUMBER_BYTES, "little")
