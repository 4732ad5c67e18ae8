"""How each scratch array was filled, so that it can be filled again."""

import logging
import tempfile
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from xdineof.execution.scratch import LostChunkError, StoredArray

log = logging.getLogger(__name__)

SHARED_BYTES = 16_000_000
"""Of shared maps, the client keeps this much in memory, and the rest in a temporary file."""


class Origins:
    def __init__(self) -> None:
        self._steps: list[Callable[[], Any]] = []
        self._first_steps: dict[str, int] = {}
        self._copies: dict[str, int] = {}
        self._file = tempfile.SpooledTemporaryFile(SHARED_BYTES)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._mending = False

    def add_array(self, array: StoredArray) -> None:
        self._first_steps[array.folder.name] = len(self._steps)
        array.mend_with(self.mend)

    def add_step(self, repeat: Callable[[], Any]) -> None:
        self._steps.append(repeat)

    def add_copy(self, array: StoredArray, values: np.ndarray) -> None:
        self._copies[array.folder.name] = self._file.seek(0, 2)
        self._file.write(np.ascontiguousarray(values).reshape(-1).view(np.uint8).data)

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
        if (offset := self._copies.get(array.folder.name)) is None:
            return self._steps[self._first_steps.get(array.folder.name, len(self._steps)) :]

        def copy() -> None:
            self._file.seek(offset)
            data = self._file.read(int(np.prod(array.shape)) * array.dtype.itemsize)
            array[...] = np.frombuffer(data, array.dtype).reshape(array.shape)

        return [copy]
