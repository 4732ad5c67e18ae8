"""One run's means: workers, scratch arrays, checkpoints and progress."""

import logging
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np

from xdineof.execution.checkpoints import Checkpoints, History
from xdineof.execution.cluster import Cluster
from xdineof.execution.forecast import outline_of_fit
from xdineof.execution.progress import Stages
from xdineof.execution.runner import Runner
from xdineof.execution.scratch import LostChunkError, MemoryArray, StoredArray
from xdineof.settings import GivenArray, Settings
from xdineof.storage.locations import Location
from xdineof.storage.retry import retrying

log = logging.getLogger(__name__)

T = TypeVar("T")
Array = Any
"""A NumPy, Zarr or scratch array: stages only slice it and assign to slices."""

SHARED_BYTES = 16_000_000
"""Of shared maps, the client keeps this much in memory, and the rest in a temporary file."""


class Job:
    """Stages are deterministic, so a run is a fixed sequence of steps and scratch arrays.

    Both are numbered as they come. A repeated run goes through the same sequence, finds the
    results of the steps that were finished, and computes only the rest. A scratch chunk that
    turns out to be lost is made again, by repeating the step that wrote it.
    """

    def __init__(
        self,
        settings: Settings,
        cluster: Cluster,
        stages: Stages,
        scratch: Location | None = None,
        checkpoints: Checkpoints | None = None,
    ) -> None:
        self.settings = settings
        self.cluster = cluster
        self.stages = stages
        self.stage = stages.stage
        stages.follow(outline_of_fit(settings))
        self._scratch = scratch
        self._history = History(checkpoints)
        self._origins = _Origins()
        self.runner = Runner(cluster, self._origins.mend)

    def array(self, shape: tuple[int, ...], chunks: tuple[int, ...], dtype: Any = "f4") -> Array:
        """A scratch array, for a staged step to fill.

        Tasks write whole chunks, and a chunk always gets the same content, so that a task may run
        twice. Reading a chunk that was not written is an error.
        """
        if self._scratch is None:
            return MemoryArray(shape, chunks, dtype)
        array = StoredArray(self._scratch / self._history.name("array"), shape, chunks, dtype)
        self._origins.add_array(array)
        return array

    def share(self, values: np.ndarray, chunks: tuple[int, ...]) -> Array:
        """Put a map made on the client where tasks can read their part of it."""
        if self._scratch is None:
            return values
        array = self.array(values.shape, chunks, values.dtype)
        array[...] = values
        self._origins.add_copy(array, values)
        return array

    def discard(self, *arrays: Array) -> None:
        """Free the room of scratch arrays that no later step reads. Other arrays are left alone."""
        for array in arrays:
            if isinstance(array, MemoryArray):
                array.remove()
        if stored := [[(array,)] for array in arrays if isinstance(array, StoredArray)]:
            self.runner.run(StoredArray.remove, stored)

    def step(self, compute: Callable[[], T], kind: Any = Any, staged: bool = False) -> T:
        """The result of `compute`, checkpointed. `staged` says that it fills scratch arrays.

        It may use the runner, but takes no steps and makes no arrays of its own.
        """

        def once(first: int = 0) -> Iterator[T]:
            yield compute()

        (result,) = self._results(1, once, kind, staged, once)
        return result

    def totals(
        self,
        function: Callable[..., Any],
        groups: Sequence[Sequence[tuple]],
        finish: Callable[[Any], Any] | None = None,
        kind: Any = Any,
        staged: bool = False,
    ) -> Iterator[Any]:
        """`Runner.stream`, checkpointed as it goes."""
        stream = partial(self.runner.stream, function, finish=finish)

        def compute(first: int) -> Iterator[Any]:
            self.stages.expect(sum(map(len, groups[first:])))
            return stream(groups[first:], advance=self.stages.advance)

        return self._results(len(groups), compute, kind, staged, partial(stream, groups))

    def map(
        self,
        function: Callable[[Any], T],
        items: Iterable[Any],
        kind: Any = Any,
        staged: bool = False,
    ) -> list[T]:
        return list(self.totals(function, [[(item,)] for item in items], None, kind, staged))

    def stage_from(self, origin: str, copy: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
        """`map` for a `copy` to scratch from what the setting `origin` names.

        An array is read here, a piece at a time, so that no task has to carry all of it.
        """
        if isinstance(origin, GivenArray):
            pieces = list(items)
            return self.step(lambda: [retrying(copy, piece) for piece in pieces], list[Any], True)
        return self.map(copy, items, staged=True)

    def _results(
        self,
        count: int,
        compute: Callable[[int], Iterator[Any]],
        kind: Any,
        staged: bool,
        again: Callable[[], Iterator[Any]],
    ) -> Iterator[Any]:
        name, on_disk = self._history.name("step"), self._scratch is not None
        if staged and on_disk and count:
            self._origins.add_step(partial(self._history.repeat, name, again))
        return self._history.results(name, count, compute, kind, on_disk or not staged)


class _Origins:
    """How each scratch array was filled, so that it can be filled again."""

    def __init__(self) -> None:
        self._steps: list[Callable[[], Any]] = []
        self._first_steps: dict[str, int] = {}
        self._copies: dict[str, int] = {}
        self._file = tempfile.SpooledTemporaryFile(SHARED_BYTES)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._mending: set[str] = set()

    def add_array(self, array: StoredArray) -> None:
        self._first_steps[array.folder.name] = len(self._steps)
        array.mend_with(self.mend)

    def add_step(self, repeat: Callable[[], Any]) -> None:
        self._steps.append(repeat)

    def add_copy(self, array: StoredArray, values: np.ndarray) -> None:
        self._copies[array.folder.name] = self._file.seek(0, 2)
        self._file.write(np.ascontiguousarray(values).reshape(-1).view(np.uint8).data)

    def mend(self, lost: LostChunkError) -> None:
        array, chunk = lost.args
        name = array.folder.name
        if array.holds(chunk):  # Several tasks may report one loss.
            return
        if name in self._mending or name not in self._first_steps:
            raise lost
        log.warning("The scratch chunk %s is lost; making its array again", array.place(chunk))
        self._mending.add(name)
        try:
            for repeat in self._makers(array):
                repeat()
                if array.holds(chunk):
                    return
        finally:
            self._mending.remove(name)
        raise lost

    def _makers(self, array: StoredArray) -> list[Callable[[], Any]]:
        """The staged steps that came after the array. As a rule the first one wrote it."""
        if (offset := self._copies.get(array.folder.name)) is None:
            return self._steps[self._first_steps[array.folder.name] :]

        def copy() -> None:
            self._file.seek(offset)
            data = self._file.read(int(np.prod(array.shape)) * array.dtype.itemsize)
            array[...] = np.frombuffer(data, array.dtype).reshape(array.shape)

        return [copy]
