"""Dask graphs of one shape: map over blocks, then add up each group in a tree.

Every graph is new and refers to no earlier one, so the scheduler keeps no history and a lost
worker costs only the tasks that it was running.
"""

from collections.abc import Callable, Sequence
from functools import cache, reduce
from typing import Any
from uuid import uuid4

import dask.threaded
from dask.task_spec import DataNode, Task, TaskRef
from threadpoolctl import threadpool_limits

from xdineof.execution.cluster import Cluster
from xdineof.storage.retry import retrying
from xdineof_tasks.eof.iteration import add

FAN_IN = 8


@cache
def _single_threaded_blas() -> None:
    # Dask supplies the parallelism, and only workers under a nanny have BLAS limited already.
    threadpool_limits(1, "blas")


def _on_worker(function: Callable[..., Any], *arguments: Any) -> Any:
    _single_threaded_blas()
    return retrying(function, *arguments)


def _add_all(*parts: tuple) -> tuple:
    return reduce(add, parts)


class Runner:
    """Runs idempotent tasks on the cluster, or on Dask's threaded scheduler without one."""

    def __init__(self, cluster: Cluster) -> None:
        self.cluster = cluster
        self._call = _on_worker if cluster.client else retrying

    def run(
        self,
        function: Callable[..., Any],
        groups: Sequence[Sequence[tuple]],
        finish: Callable[[Any], Any] | None = None,
        advance: Callable[[], None] | None = None,
    ) -> list[Any]:
        """For each group, `finish` of the sum of `function(*arguments)` over its members."""
        name = getattr(getattr(function, "func", function), "__name__", "task").strip("_")
        token = uuid4().hex
        # What the function closes over travels once, not with every task.
        shared = TaskRef(f"shared-{token}")
        graph: dict[Any, Any] = {shared.key: DataNode(shared.key, function)}

        def task(label: str, *call: Any) -> TaskRef:
            key = (f"{label}-{token}", len(graph))
            graph[key] = Task(key, *call)
            return TaskRef(key)

        keys = []
        for group in groups:
            level = [task(name, self._call, shared, *arguments) for arguments in group]
            while len(level) > 1:
                starts = range(0, len(level), FAN_IN)
                level = [task("add", _add_all, *level[i : i + FAN_IN]) for i in starts]
            keys.append((task("finish", finish, level[0]) if finish else level[0]).key)
        return self._compute(graph, keys, advance)

    def total(self, function: Callable[..., tuple], arguments: Sequence[tuple]) -> tuple:
        """The sum over one group."""
        return self.run(function, [arguments])[0]

    def hold(self, function: Callable[..., Any], arguments: Sequence[tuple]) -> list[Any]:
        """Results that stay on the workers, to pass to later tasks. Lost ones are made again."""
        if client := self.cluster.client:
            return [client.submit(_on_worker, function, *each, pure=False) for each in arguments]
        return self.run(function, [[each] for each in arguments])

    def compute(self, delayed: Sequence[Any]) -> list[Any]:
        """Compute tasks that depend on the user's own Dask graph."""
        scheduler = self.cluster.client or "threads"
        options = {} if self.cluster.client else {"num_workers": self.cluster.threads}
        return list(dask.compute(*delayed, scheduler=scheduler, **options))

    def _compute(self, graph: dict, keys: list, advance: Callable[[], None] | None) -> list[Any]:
        if client := self.cluster.client:
            from distributed import as_completed

            futures = client.get(graph, keys, sync=False)
            if advance:
                for future in as_completed(futures, loop=client.loop):
                    if future.status != "finished":
                        break
                    advance()
            return client.gather(futures)
        wanted = set(keys)

        def done(key: Any, *_: Any) -> None:
            if advance and key in wanted:
                advance()

        # The documented form: start, start_state, pretask, posttask, finish. A `Callback` would
        # be active for every thread of the process.
        hooks = [(None, None, None, done, None)]
        return list(
            dask.threaded.get(graph, keys, num_workers=self.cluster.threads, callbacks=hooks)
        )
