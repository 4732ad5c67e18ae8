"""How each scratch array was filled, so that it can be filled again."""

import logging
import tempfile
import weakref
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from xdineof.execution.scratch import LostChunkError, StoredArray

log = logging.getLogger(__name__)

SHARED_BYTES = 16_000_000
"""A shelf keeps this much in the client's memory, and more in a temporary file."""


class Shelf:
    """Where the client puts what it needs again only if a scratch chunk is lost."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(SHARED_BYTES)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def put(self, data: bytes | memoryview) -> Callable[[], bytes]:
        """Returns a function that reads the `data` back."""
        start = self._file.seek(0, 2)
        return partial(self._take, start, self._file.write(data))

    def _take(self, start: int, size: int) -> bytes:
        self._file.seek(start)
        return self._file.read(size)


class Origins:
    def __init__(self) -> None:
        self._steps: list[Callable[[], Any]] = []
        self._first_steps: dict[str, int] = {}
        self._copies: dict[str, Callable[[], bytes]] = {}
        self._shelf = Shelf()
        self._mending = False

    def add_array(self, array: StoredArray) -> None:
        self._first_steps[array.folder.name] = len(self._steps)
        array.mend_with(self.mend)

    def add_step(self, repeat: Callable[[], Any]) -> None:
        """What `repeat` refers to stays to the end, so large values belong on a `Shelf`."""
        self._steps.append(repeat)

    def add_copy(self, array: StoredArray, values: np.ndarray) -> None:
        data = np.ascontiguousarray(values).reshape(-1).view(np.uint8).data
        self._copies[array.folder.name] = self._shelf.put(data)

    def mend(self, lost: LostChunkError) -> None:
        """Make a chunk again, and first whatever lost or discarded arrays it is made from."""
        array, chunk = lost.args
        if array.holds(chunk):  # Several tasks may report one loss.
            return
        if self._mending:  # The loop below takes it, since a chain may be too long for recursion.
            raise lost
        log.warning("The scratch chunk %s is lost; making its array again", array.place(chunk))
        self._mending, wanted = True, [lost]
        try:
            while wanted:
                try:
                    self._make(wanted[-1])
                    wanted.pop()
                except LostChunkError as other:
                    if any(other.args[0].folder == each.args[0].folder for each in wanted):
                        raise
                    wanted.append(other)
        finally:
            self._mending = False

    def _make(self, lost: LostChunkError) -> None:
        array, chunk = lost.args
        for repeat in self._makers(array):
            repeat()
            if array.holds(chunk):
                return
        raise lost

    def _makers(self, array: StoredArray) -> list[Callable[[], Any]]:
        """The staged steps that came after the array. As a rule the first one wrote it."""
        if (take := self._copies.get(array.folder.name)) is None:
            return self._steps[self._first_steps.get(array.folder.name, len(self._steps)) :]

        def copy() -> None:
            array[...] = np.frombuffer(take(), array.dtype).reshape(array.shape)

        return [copy]
