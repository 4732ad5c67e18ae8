"""A short pass over held results, as one call to the workers that hold them.

An iteration makes hundreds of passes, and scheduling each as tasks would take as long as its sums.
A call has none of a task's safeguards, so whatever goes wrong, the pass is repeated as tasks.
"""

import asyncio
import logging
import pickle
from collections.abc import Callable, Sequence
from functools import partial
from itertools import groupby
from typing import Any

from xdineof.execution import pools
from xdineof.execution.bundles import Call, Returned
from xdineof.execution.pools import held_in
from xdineof.execution.workers import WorkerSet

logger = logging.getLogger(__name__)

LONGEST_SECONDS = 0.25
"""Of a pass. Beside a longer one, scheduling costs little."""
PATIENCE_SECONDS = 10.0

Work = dict[int, tuple[str, list[Any], bytes]]
"""For each slot its worker, the keys of the held results, and the task that takes them."""


async def _compute(function: bytes, work: Work, dask_worker: Any) -> bytes:
    loop, running = asyncio.get_running_loop(), {}
    for slot, (worker, keys, task) in work.items():
        if worker == dask_worker.address:
            held = [dask_worker.data[key] for key in keys]
            compute = partial(pickle.loads(task), function, *held)
            running[slot] = loop.run_in_executor(dask_worker.executor, compute)
    return pickle.dumps(dict(zip(running, await asyncio.gather(*running.values()), strict=True)))


def run(
    function: Callable[..., Any], finish: Any, calls: Sequence[Call], workers: WorkerSet
) -> list[Returned] | None:
    """The results of the calls' bundles in order, or None if they have to be run as tasks."""
    work: Work = {}
    for slot, (_, group) in enumerate(groupby(calls, lambda c: getattr(held_in(c), "slot", None))):
        own = list(group)
        held, futures = held_in(own[0]), list[Any]([None])
        task = pools.bundle_task(own, futures, workers)
        if not held or held.worker not in workers.threads_of:
            return None
        work[slot] = held.worker, [future.key for future in futures[1:]], task
    try:
        answers = workers.client.run(
            _compute,
            pools.pickled((function, finish)),
            work,
            workers=sorted({worker for worker, _, _ in work.values()}),
            callback_timeout=PATIENCE_SECONDS,
        )
        found = {slot: own for each in answers.values() for slot, own in pickle.loads(each).items()}
        return [found[slot] for slot in work]
    except Exception as error:
        logger.debug("A pass goes through the scheduler after %r", error)
        return None
