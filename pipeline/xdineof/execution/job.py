"""One run's means: workers, scratch arrays, checkpoints and progress."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np

from xdineof.errors import RunError
from xdineof.execution.checkpoints import Checkpoints, History
from xdineof.execution.cluster import Cluster
from xdineof.execution.origins import Origins
from xdineof.execution.progress import Stages
from xdineof.execution.runner import Runner
from xdineof.execution.scratch import MemoryArray, StoredArray
from xdineof.settings import GivenArray, Settings
from xdineof.storage.locations import Location
from xdineof.storage.retry import retrying

T = TypeVar("T")
Array = Any
"""A NumPy, Zarr or scratch array: stages only slice it and assign to slices."""

FEW_CELLS = 4_000_000
"""The client removes an array of this size in less time than it takes to send a task."""
SMALL_MAP_BYTES = 64_000
"""A map up to this size travels with the tasks, for less than it would cost to fetch."""
DISCARDED_CELLS = 32_000_000
"""Small arrays that are no longer needed stay in a bucket until they add up to this."""


def _remove(array: StoredArray, part: range) -> None:
    array.remove_part(part)


def _cells(*arrays: StoredArray) -> int:
    return sum(int(np.prod(array.shape)) for array in arrays)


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
        self.scratch = scratch
        self._history = History(checkpoints)
        self._origins = Origins()
        self._arrays: list[StoredArray] = []
        self._discarded: list[StoredArray] = []
        self.runner = Runner(cluster, self._origins.mend, lambda: stages.current)
        if cluster.client:
            from distributed import span

            stages.span = span

    def array(self, shape: tuple[int, ...], chunks: tuple[int, ...], dtype: Any = "f4") -> Array:
        """A scratch array, for a staged step to fill.

        Tasks write whole chunks, and a chunk always gets the same content, so that a task may run
        twice. Reading a chunk that was not written is an error.
        """
        if self.scratch is None:
            return MemoryArray(shape, chunks, dtype)
        array = StoredArray(self.scratch / self._history.name("array"), shape, chunks, dtype)
        self._origins.add_array(array)
        self._arrays.append(array)
        return array

    def share(self, values: np.ndarray, chunks: tuple[int, ...]) -> Array:
        """Put a map made on the client where tasks can read their part of it."""
        if self.scratch is None or values.nbytes <= SMALL_MAP_BYTES:
            return values
        array = self.array(values.shape, chunks, values.dtype)
        array[...] = values
        self._origins.add_copy(array, values)
        return array

    def discard(self, *arrays: Array) -> None:
        """Free the room of scratch arrays that no later step reads. Other arrays are left alone."""
        ours = [array for array in arrays if isinstance(array, MemoryArray | StoredArray)]
        stored = [array for array in ours if isinstance(array, StoredArray)]
        self._arrays = [array for array in self._arrays if all(array is not a for a in stored)]
        large = [array for array in stored if _cells(array) > FEW_CELLS]
        if parts := [[(array, part)] for array in large for part in array.parts()]:
            self.runner.run(_remove, parts)
        if not (self.scratch and self.scratch.is_object_store):
            for array in ours:
                array.remove()
            return
        self._discarded += [array for array in stored if _cells(array) <= FEW_CELLS]
        if _cells(*self._discarded) > DISCARDED_CELLS:
            paths = [p for each in self._discarded for i in each.parts() for p in each.paths(i)]
            self.scratch.remove_in_batches(paths)
            self._discarded = []

    def clear(self) -> None:
        """Have the workers remove all scratch arrays, which would take the client long."""
        if self.cluster.pool:
            with contextlib.suppress(RunError, OSError):  # What they leave goes with its folder.
                self.discard(*self._arrays)

    def depend_on(self, text: str) -> None:
        """A repeated run computes all later steps anew, unless it gives the same `text` here."""
        self._history.depend_on(text)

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
        name, on_disk = self._history.name("step"), self.scratch is not None
        if staged and on_disk and count:
            self._origins.add_step(partial(self._history.repeat, name, again))
        return self._history.results(name, count, compute, kind, on_disk or not staged)
