"""Where tasks run: threads, a local cluster, or a scheduler that is already running."""

import contextlib
import importlib.util
import logging
import os
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

from xdineof.errors import InputError, RunError
from xdineof.execution.workers import WorkerSet
from xdineof.settings import Execution
from xdineof.storage.cache import CACHE, CacheLimits
from xdineof.storage.locations import Location, redact

if TYPE_CHECKING:
    from distributed import Client

logger = logging.getLogger(__name__)

# An idle worker with the numerical libraries loaded needs most of this.
_SMALLEST_WORKER = 200_000_000

_LOCAL_CONFIG = {
    # Dask's own trim threshold of 64 kB also pins glibc's mmap threshold at 128 kB, so that every
    # NumPy temporary is mapped and faulted in anew. These reuse them, and still give memory back.
    "distributed.nanny.pre-spawn-environ": {
        "MALLOC_TRIM_THRESHOLD_": 64 * 2**20,
        "MALLOC_MMAP_THRESHOLD_": 32 * 2**20,
        "MALLOC_ARENA_MAX": 2,
        "OMP_NUM_THREADS": 1,
        "MKL_NUM_THREADS": 1,
        "OPENBLAS_NUM_THREADS": 1,
        # Zarr would run codecs on a pool of its own, in every worker, beside the other workers.
        "ZARR_THREADING__MAX_WORKERS": 1,
    },
    "distributed.worker.profile.enabled": False,
    # At Dask's own rates, an idle scheduler and its nannies take 3% of a core.
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.disk": False,
    "distributed.admin.system-monitor.interval": "2s",
    "distributed.admin.tick.interval": "2s",
    "distributed.admin.tick.cycle": "10s",
    "distributed.client.scheduler-info-interval": "60s",
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.worker.memory.monitor-interval": "1s",
}


@dataclass(frozen=True)
class Cluster:
    """The means that a run has. Memory is in bytes."""

    client: "Client | None"
    """None on threads, and from `describe`."""
    threads: int
    """Task slots, over all workers."""
    memory_per_thread: int
    memory_limit: int
    """For each worker; on threads, for the process."""
    workers: int
    pool: WorkerSet | None = field(default=None, compare=False)
    """The workers as they come and go. The figures above are those of the start."""
    cache: CacheLimits | None = None
    """For each worker; on threads, for the process. A plan sets it if any data are remote."""

    def check_visible(self, paths: Sequence[str], writable: Sequence[Location]) -> None:
        """Refuse local inputs that workers cannot see, and folders that they do not share."""
        if self.pool:
            self.pool.require_sight(paths, writable)


@contextlib.contextmanager
def connect(settings: Execution) -> Iterator[Cluster]:
    """Start or join what `settings` ask for. What is started here ends with the block."""
    limit = parse_size(settings.memory_limit, "--memory-limit")
    with contextlib.ExitStack() as stack:
        stack.callback(CACHE.clear)
        if settings.workers:
            figures = describe(settings)
            client = stack.enter_context(_started(figures, dashboard=not settings.quiet))
            pool = stack.enter_context(_using(client, may_grow=False))
            pool.survey()
            yield replace(figures, client=client, pool=pool)
        elif settings.scheduler:
            client = stack.enter_context(_joined(settings.scheduler))
            yield _survey(stack.enter_context(_using(client)), limit)
        elif active := _active_client():
            yield _survey(stack.enter_context(_using(active)), limit)
        else:
            from dask.system import cpu_count

            limit = limit or _machine_memory()
            threads = cpu_count()
            yield Cluster(None, threads, limit // threads, limit, workers=1)


def describe(settings: Execution) -> Cluster:
    """The figures that `connect` would give, with no client and no local cluster started."""
    if settings.workers:
        limit = parse_size(settings.memory_limit, "--memory-limit")
        limit = limit or _machine_memory() // settings.workers
        return Cluster(None, settings.workers, limit, limit, settings.workers)
    with connect(settings) as found:
        return Cluster(
            None, found.threads, found.memory_per_thread, found.memory_limit, found.workers
        )


def parse_size(text: str | None, flag: str, least: int = 1) -> int | None:
    """The bytes in a size that the user gave with this flag, if any."""
    if text is None:
        return None
    from dask.utils import parse_bytes

    with contextlib.suppress(ValueError, OverflowError):
        if any(map(str.isdigit, text)) and (size := parse_bytes(text)) >= least:
            return size
    raise InputError(f"{flag} {text!r} is not a size; give one such as 4GB or 512MiB")


def _machine_memory(cgroups: Path = Path("/sys/fs/cgroup"), proc: Path = Path("/proc")) -> int:
    """The machine's memory, or less if a container or a batch job says so."""
    import psutil

    limits = [psutil.virtual_memory().total]
    groups = [Path()]
    with contextlib.suppress(OSError):
        for line in (proc / "self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                own = Path(group.lstrip("/"))
                groups += [own, *own.parents]  # Slurm sets the limit on the job, above the step.
    for folder in groups:
        for file in (
            cgroups / folder / "memory.max",
            cgroups / folder / "memory.high",
            cgroups / "memory" / folder / "memory.limit_in_bytes",
        ):
            with contextlib.suppress(OSError, ValueError):
                limits.append(int(file.read_text()))
    return min(limit for limit in limits if limit > 0)


def _active_client() -> "Client | None":
    # Whoever has a client has imported distributed, which takes half a second.
    distributed = sys.modules.get("distributed")
    with contextlib.suppress(ValueError):
        if distributed and (client := distributed.default_client()).status == "running":
            return client
    return None


@contextlib.contextmanager
def _using(client: "Client", may_grow: bool = True) -> Iterator[WorkerSet]:
    """The client's workers for one run, whose tasks lie in one span."""
    from distributed import span

    with contextlib.closing(WorkerSet(client, may_grow)) as pool, span("xdineof"):
        try:
            yield pool
        except (InputError, RunError):
            raise
        except Exception:
            if pool.has_scheduler():
                raise
            raise RunError(
                "the connection to the Dask scheduler was lost; start a scheduler and repeat the "
                "command to resume"
            ) from None


@contextlib.contextmanager
def _started(figures: Cluster, dashboard: bool) -> Iterator["Client"]:
    if figures.memory_limit < _SMALLEST_WORKER:
        raise InputError(
            f"{figures.memory_limit / 1e6:.3g}MB is too little for a worker to start; use fewer "
            f"--workers or a --memory-limit of at least {_SMALLEST_WORKER // 10**6}MB"
        )
    import dask
    from distributed import Client, LocalCluster

    dashboard = dashboard and importlib.util.find_spec("bokeh") is not None
    with (
        dask.config.set(_LOCAL_CONFIG),
        _restoring_environment(),
        _quiet_logs(),
        LocalCluster(
            n_workers=figures.workers,
            threads_per_worker=1,
            processes=True,
            memory_limit=figures.memory_limit,
            host="127.0.0.1",
            # Even without a dashboard the scheduler serves HTTP, by default on a fixed port.
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": dashboard},
            scheduler_sync_interval=60,
            silence_logs=logging.CRITICAL,  # A worker logs the errors that the run reports too.
        ) as local,
        Client(local, direct_to_workers=True) as client,
    ):
        if dashboard:
            logger.info("Dask dashboard: %s", client.dashboard_link)
        yield client


@contextlib.contextmanager
def _restoring_environment() -> Iterator[None]:
    """Nannies leak their workers' variables into this process, and so to its later children."""
    import dask

    names = [*dask.config.get("distributed.nanny.pre-spawn-environ"), "PYTHONHASHSEED"]
    before = {name: os.environ.get(name) for name in names}
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextlib.contextmanager
def _quiet_logs(name: str = "distributed", least: int = logging.ERROR) -> Iterator[None]:
    """`silence_logs` mutes Dask's own handler only, and its records go on to the root's."""
    dask_logger = logging.getLogger(name)
    level = dask_logger.level
    dask_logger.setLevel(least)
    try:
        yield
    finally:
        dask_logger.setLevel(level)


@contextlib.contextmanager
def _joined(address: str) -> Iterator["Client"]:
    from distributed import Client

    try:
        # A client that fails to connect would otherwise stay behind as the default one.
        client = Client(address, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            redact(
                f"cannot join a Dask scheduler at {address} ({error}); check that it is running "
                "and that the address is like tcp://HOST:8786"
            )
        ) from None
    # A client that loses its scheduler logs tracebacks, where the run gives one message.
    with _quiet_logs("distributed.client", logging.CRITICAL), client:
        yield client


def _survey(pool: WorkerSet, limit: int | None) -> Cluster:
    found = pool.survey()
    own = [worker.memory for worker in found]
    if limit and limit > min(own):
        logger.warning("--memory-limit exceeds the %.3g GB of the smallest worker", min(own) / 1e9)
    limits = [limit] * len(own) if limit else own
    threads = [worker.threads for worker in found]
    per_thread = min(memory // count for memory, count in zip(limits, threads, strict=True))
    return Cluster(pool.client, sum(threads), per_thread, min(limits), len(found), pool)
