"""The results of a run's steps, kept so that a repeated run computes only the rest."""

import json
import time
import zlib
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import closing
from typing import Any, Protocol

import numpy as np

from xdineof.errors import RunError
from xdineof.execution import trees

BATCH_SECONDS = 60.0
"""The most work of a pass that an interruption costs, besides the tasks under way."""
BATCH_BYTES = 32_000_000
BATCH_RESULTS = 20_000
_CHECKSUM_BYTES = 4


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

    def results(
        self, name: str, count: int, compute: Callable[[int], Any], kind: Any, saved: bool
    ) -> Iterator[Any]:
        """The `count` results of a step. `compute` generates them from a position on."""
        if self._checkpoints is None:
            yield from compute(0)
            return
        first = 0
        while saved and first < count and (batch := self._load(f"{name}-{first}", kind)):
            first += len(batch)
            yield from self._noted(name, [(result, _digest(result)[0]) for result in batch])
        if first == count:
            return
        with closing(compute(first)) as results:
            while first < count:
                digested = _next_batch(results, count - first)
                if saved:
                    data = trees.to_bytes([result for result, _ in digested])
                    self._checkpoints.save(f"{name}-{first}", data + _checksum(data))
                first += len(digested)
                yield from self._noted(name, digested)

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
            digest = zlib.crc32(_digest(result)[0], digest)
        if digest != self._steps.get(name):
            raise RunError(
                "scratch data was lost, and came out differently when it was made again, as it "
                "does if an input changes; repeat the command"
            )
        self._checkpoints.save(f"{name}-0", self._withdrawn.pop(name))

    def _noted(self, name: str, digested: list[tuple[Any, bytes]]) -> Iterator[Any]:
        for result, digest in digested:
            self._steps[name] = zlib.crc32(digest, self._steps.get(name, 0))
            self._digest = zlib.crc32(digest, self._digest)
            yield result

    def _load(self, name: str, kind: Any) -> list[Any]:
        """Nothing, if the checkpoint is missing or damaged."""
        assert self._checkpoints is not None
        stored = self._checkpoints.load(name) or b""
        data = stored[:-_CHECKSUM_BYTES]
        sound = data and stored[-_CHECKSUM_BYTES:] == _checksum(data)
        return trees.from_bytes(data, list[kind]) if sound else []


def _next_batch(results: Iterator[Any], left: int) -> list[tuple[Any, bytes]]:
    deadline, size, batch = time.monotonic() + BATCH_SECONDS, 0, []
    for result in results:
        digest, own = _digest(result)
        batch.append((result, digest))
        size += own
        if len(batch) == min(left, BATCH_RESULTS) or size > BATCH_BYTES:
            break
        if time.monotonic() >= deadline:
            break
    return batch


def _checksum(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(_CHECKSUM_BYTES, "little")


def _digest(result: Any) -> tuple[bytes, int]:
    """What stands for a result, the same before and after saving, and the bytes of its arrays."""
    sizes = []

    def put(_: str, array: np.ndarray) -> int:
        sizes.append(array.nbytes)
        return zlib.crc32(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)

    return _checksum(json.dumps(trees.flatten(result, put)).encode()), sum(sizes)
