"""One run's means: workers, scratch arrays, checkpoints and progress."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import count
from typing import Any, Protocol, TypeVar

import numpy as np

from xdineof.execution import trees
from xdineof.execution.cluster import Cluster
from xdineof.execution.progress import Stages
from xdineof.execution.runner import Runner
from xdineof.settings import GivenArray, Settings
from xdineof.storage.locations import Location
from xdineof.storage.retry import retrying

T = TypeVar("T")
Array = Any
"""A NumPy or a Zarr array: stages only slice it and assign to slices."""

TASKS_PER_THREAD = 64


class Checkpoints(Protocol):
    def load(self, name: str) -> bytes | None: ...
    def save(self, name: str, data: bytes) -> None: ...


class Job:
    """Stages are deterministic, so a run is a fixed sequence of steps and scratch arrays.

    Both are numbered as they come. A repeated run goes through the same sequence, finds the
    results of the steps that were finished, and computes only the rest.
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
        self.runner = Runner(cluster)
        self.stages = stages
        self.stage = stages.stage
        self._scratch = scratch
        self._checkpoints = checkpoints
        self._steps, self._arrays = count(), count()
        # Batches are steps, so a resumed run keeps their size whatever workers it has now.
        self._batch_tasks = self.step(lambda: TASKS_PER_THREAD * cluster.threads)

    def array(self, shape: tuple[int, ...], chunks: tuple[int, ...], dtype: Any = "f4") -> Array:
        """A scratch array of zeros. Two tasks must never write to the same chunk."""
        if self._scratch is None:
            return np.zeros(shape, dtype)
        import zarr
        from zarr.codecs import BytesCodec

        store = (self._scratch / f"array-{next(self._arrays)}").zarr_store()
        codecs = [BytesCodec()]
        array = retrying(
            zarr.open_array,
            store,
            mode="a",
            shape=shape,
            chunks=chunks,
            dtype=dtype,
            fill_value=0,
            codecs=codecs,
        )
        # Looking for empty chunks costs more than writing the few that there are.
        return array.with_config({"write_empty_chunks": True})

    def share(self, values: np.ndarray, chunks: tuple[int, ...]) -> Array:
        """Put a map made on the client where tasks can read their part of it."""
        if self._scratch is None:
            return values
        array = self.array(values.shape, chunks, values.dtype)
        retrying(array.__setitem__, ..., values)
        return array

    def step(self, compute: Callable[[], T], kind: Any = Any, staged: bool = False) -> T:
        """The result of `compute`, checkpointed. `staged` says that it fills scratch arrays."""
        name = f"step-{next(self._steps)}"
        if self._checkpoints is None or (staged and self._scratch is None):
            return compute()
        if saved := self._checkpoints.load(name):
            return trees.from_bytes(saved, kind)
        result = compute()
        self._checkpoints.save(name, trees.to_bytes(result))
        return result

    def batches(self, groups: Sequence[Sequence[T]]) -> Iterator[list[Sequence[T]]]:
        """Runs of groups small enough for one graph and one checkpoint."""
        batch: list[Sequence[T]] = []
        tasks = 0
        for group in groups:
            batch.append(group)
            tasks += len(group)
            if tasks >= self._batch_tasks:
                yield batch
                batch, tasks = [], 0
        if batch:
            yield batch

    def totals(
        self,
        function: Callable[..., Any],
        groups: Sequence[Sequence[tuple]],
        finish: Callable[[Any], Any] | None = None,
        kind: Any = Any,
        staged: bool = False,
    ) -> Iterator[Any]:
        """`Runner.run` in checkpointed batches."""
        self.stages.expect(len(groups))
        for batch in self.batches(groups):
            run = partial(self.runner.run, function, batch, finish, self.stages.advance)
            yield from self.step(run, list[kind], staged)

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
            return self.step(lambda: [retrying(copy, item) for item in items], list[Any], True)
        return self.map(copy, items, staged=True)
