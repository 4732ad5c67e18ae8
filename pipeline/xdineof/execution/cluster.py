"""Where tasks run: threads, a local cluster, or a scheduler that is already running."""

import contextlib
import logging
import os
import sys
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from xdineof.errors import InputError
from xdineof.settings import Execution
from xdineof.storage.locations import Location, redact
from xdineof.version import __version__

if TYPE_CHECKING:
    from distributed import Client

logger = logging.getLogger(__name__)

WORKER_WAIT_SECONDS = 120.0
"""How long a cluster may take to offer its first worker."""
SHARING_WAIT_SECONDS = 5.0
"""How long a network file system may take to show a new file to workers."""

# An idle worker with the numerical libraries loaded needs most of this.
_SMALLEST_WORKER = 200_000_000
_PATHS_CHECKED = 256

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
    "distributed.admin.system-monitor.gil.enabled": False,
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

    def check_visible(self, paths: Sequence[str], writable: Sequence[Location]) -> None:
        """Refuse local inputs that workers cannot see, and folders that they do not share."""
        if self.client is None:
            return
        local = [path for path in paths if "://" not in path.removeprefix("file://")]
        # A missing mount hides all of a folder, so a spread of a long list is enough.
        sample = local[:: len(local) // _PATHS_CHECKED + 1] + local[-1:]
        sizes = _sizes([Location.parse(path).path for path in sample])
        sizes = {path: size for path, size in sizes.items() if size is not None}
        for worker, seen in _ask(self.client, _off_loop, _sizes, list(sizes)).items():
            if hidden := [path for path in sizes if seen[path] != sizes[path]]:
                raise InputError(
                    f"the worker {worker} cannot see the local input {hidden[0]}; put inputs in "
                    "a bucket, or in a folder that every worker mounts at the same path"
                )
        for location in writable:
            _require_shared(self.client, location)


@contextlib.contextmanager
def connect(settings: Execution) -> Iterator[Cluster]:
    """Start or join what `settings` ask for. What is started here ends with the block."""
    limit = _parse_limit(settings.memory_limit)
    if settings.workers:
        with _start(describe(settings)) as cluster:
            yield cluster
    elif settings.scheduler:
        with _join(settings.scheduler) as client:
            yield _survey(client, limit)
    elif active := _active_client():
        yield _survey(active, limit)
    else:
        from dask.system import cpu_count

        limit = limit or _machine_memory()
        threads = cpu_count()
        yield Cluster(None, threads, limit // threads, limit, workers=1)


def describe(settings: Execution) -> Cluster:
    """The figures that `connect` would give, with no client and no local cluster started."""
    if settings.workers:
        limit = _parse_limit(settings.memory_limit) or _machine_memory() // settings.workers
        return Cluster(None, settings.workers, limit, limit, settings.workers)
    with connect(settings) as found:
        return Cluster(
            None, found.threads, found.memory_per_thread, found.memory_limit, found.workers
        )


def _parse_limit(text: str | None) -> int | None:
    if text is None:
        return None
    from dask.utils import parse_bytes

    with contextlib.suppress(ValueError, OverflowError):
        if any(map(str.isdigit, text)) and (limit := parse_bytes(text)) > 0:
            return limit
    raise InputError(f"--memory-limit {text!r} is not a size; give one such as 4GB or 512MiB")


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
def _start(figures: Cluster) -> Iterator[Cluster]:
    if figures.memory_limit < _SMALLEST_WORKER:
        raise InputError(
            f"{figures.memory_limit / 1e6:.3g}MB is too little for a worker to start; use fewer "
            f"--workers or a --memory-limit of at least {_SMALLEST_WORKER // 10**6}MB"
        )
    import dask
    from distributed import Client, LocalCluster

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
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.ERROR,
        ) as local,
        Client(local) as client,
    ):
        limit = figures.memory_limit
        yield Cluster(client, figures.threads, limit, limit, figures.workers)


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
def _quiet_logs() -> Iterator[None]:
    """`silence_logs` mutes Dask's own handler only, and its records go on to the root's."""
    dask_logger = logging.getLogger("distributed")
    level = dask_logger.level
    dask_logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        dask_logger.setLevel(level)


def _join(address: str) -> "Client":
    from distributed import Client

    try:
        # A client that fails to connect would otherwise stay behind as the default one.
        return Client(address, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            redact(
                f"cannot join a Dask scheduler at {address} ({error}); check that it is running "
                "and that the address is like tcp://HOST:8786"
            )
        ) from None


def _survey(client: "Client", limit: int | None) -> Cluster:
    # Nested, so that it travels as code and runs on workers that lack xdineof.
    def introduce(dask_worker: Any) -> dict[str, Any]:
        from distributed.system import MEMORY_LIMIT

        try:
            from xdineof.version import __version__ as version
        except ImportError:
            version = ""
        return {
            "version": version,
            "threads": dask_worker.state.nthreads,
            "limit": dask_worker.memory_manager.memory_limit,
            "host": dask_worker.ip,
            "machine": MEMORY_LIMIT,
        }

    workers = _ask(client, introduce)
    if not workers:
        _await_worker(client)
        workers = _ask(client, introduce)
    if not workers:
        raise InputError("the Dask cluster has lost its workers; start some and repeat the command")
    for address, worker in workers.items():
        if worker["version"] != __version__:
            has = f"has xdineof {worker['version']}" if worker["version"] else "lacks xdineof"
            raise InputError(
                f"the worker {address} {has}; install xdineof {__version__} on every worker"
            )
    sharing = Counter(worker["host"] for worker in workers.values())
    own = [w["limit"] or w["machine"] // sharing[w["host"]] for w in workers.values()]
    if limit and limit > min(own):
        logger.warning("--memory-limit exceeds the %.3g GB of the smallest worker", min(own) / 1e9)
    limits = [limit] * len(own) if limit else own
    threads = [worker["threads"] for worker in workers.values()]
    per_thread = min(memory // count for memory, count in zip(limits, threads, strict=True))
    return Cluster(client, sum(threads), per_thread, min(limits), len(workers))


def _await_worker(client: "Client") -> None:
    logger.info("Waiting up to %.0f s for a Dask worker", WORKER_WAIT_SECONDS)
    # An adaptive cluster starts workers only when there is a task for them.
    task = client.submit(int, pure=False)
    try:
        task.result(timeout=WORKER_WAIT_SECONDS)
    except TimeoutError:
        raise InputError(
            f"no worker joined the Dask scheduler within {WORKER_WAIT_SECONDS:.0f} s; "
            "start some with `dask worker` and repeat the command"
        ) from None
    finally:
        task.release()


def _ask(client: "Client", function: Callable[..., Any], *args: Any) -> dict[str, Any]:
    """The answer of each worker, leaving out those that are pre-empted meanwhile."""
    answers = client.run(function, *args, on_error="return")
    for answer in answers.values():
        if isinstance(answer, Exception) and not isinstance(answer, OSError):
            raise answer
    return {worker: a for worker, a in answers.items() if not isinstance(a, Exception)}


async def _off_loop(function: Callable[..., Any], *args: Any) -> Any:
    """Slow storage must not stop a worker from answering its scheduler."""
    import asyncio

    return await asyncio.to_thread(function, *args)


def _sizes(paths: list[str]) -> dict[str, int | None]:
    """None for what cannot be read. Folders count as 0, since their size varies by mount."""
    sizes: dict[str, int | None] = dict.fromkeys(paths)
    for path in paths:
        if os.access(path, os.R_OK):
            sizes[path] = 0 if os.path.isdir(path) else os.path.getsize(path)
    return sizes


def _require_shared(client: "Client", location: Location) -> None:
    folder = location
    while folder.is_local and folder.kind() != "directory":  # Probing should create no folder.
        folder = folder.parent
    token = folder / f"xdineof.{uuid.uuid4().hex}.partial"
    token.write_bytes(b"")
    try:
        faults = _ask(client, _off_loop, _find_fault, token, SHARING_WAIT_SECONDS)
    finally:
        token.remove()
    for worker, fault in faults.items():
        if fault:
            raise InputError(
                f"the worker {worker} {redact(fault)} {location}; put the output and --scratch in "
                "a bucket that workers have credentials for, or in a folder that all of them mount"
            )


def _find_fault(token: Location, patience: float) -> str | None:
    deadline = time.monotonic() + patience
    try:
        while not token.exists():
            if time.monotonic() > deadline:
                return "does not share"
            time.sleep(0.2)
    except Exception as error:
        return f"fails ({redact(str(error))}) to reach"
    if token.is_local and not os.access(token.parent.path, os.W_OK):
        return "may not write to"
    return None
