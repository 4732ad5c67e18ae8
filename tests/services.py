"""Real services on loopback for tests: moto's S3 server, and Dask's scheduler and workers.

Every process started here is ended by its id when its block ends.
"""

import contextlib
import json
import os
import re
import subprocess
import sys
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from xdineof.storage.locations import Location

CREDENTIALS = {
    "AWS_ACCESS_KEY_ID": "testing",
    "AWS_SECRET_ACCESS_KEY": "testing",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
}
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
NAMING_ITS_STAGES = [
    "-c",
    "from xdineof.cli import console, main; console.SHORT_RUN_SECONDS = 0; exit(main())",
]
"""Python's arguments for the command, so that even a short run logs its stages."""


def wait_for(condition: Callable, what: str, seconds: float = 120):
    """Poll until `condition` returns something true, and return that."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting for {what}")
        time.sleep(0.05)
    return result


@contextlib.contextmanager
def process(
    command: Sequence[str], log: Path, env: Mapping[str, str] | None = None
) -> Iterator[subprocess.Popen]:
    """Run a program until the block ends, writing its output to `log`."""
    with log.open("wb") as stream:
        running = subprocess.Popen(
            command,
            env={**os.environ, **CREDENTIALS, **(env or {})},
            stdin=subprocess.DEVNULL,
            stdout=stream,
            stderr=subprocess.STDOUT,
        )
    try:
        yield running
    finally:
        running.kill()
        running.wait()


def python_process(
    *arguments: str, log: Path, env: Mapping[str, str] | None = None
) -> contextlib.AbstractContextManager[subprocess.Popen]:
    return process([sys.executable, *arguments], log, env)


def logged(process: subprocess.Popen, log: Path, pattern: str) -> re.Match:
    """Wait until the process has logged `pattern`."""

    def look():
        ended = process.poll() is not None
        match = re.search(pattern, log.read_text())
        if ended and not match:
            raise RuntimeError(f"{process.args} ended early:\n{log.read_text()}")
        return match

    return wait_for(look, pattern)


@dataclass(frozen=True)
class S3:
    """A bucket on a running server."""

    endpoint: str
    bucket: str

    @property
    def options(self) -> dict:
        """Storage options that reach the server."""
        return {"endpoint_url": self.endpoint, "key": "testing", "secret": "testing"}

    @property
    def options_json(self) -> str:
        return json.dumps(self.options)

    @property
    def env(self) -> dict[str, str]:
        """Variables that reach it without storage options, for clients and workers."""
        return {**CREDENTIALS, "AWS_ENDPOINT_URL": self.endpoint}

    def url(self, key: str = "") -> str:
        return f"s3://{self.bucket}/{key}".rstrip("/")

    def location(self, key: str = "") -> Location:
        return Location.parse(self.url(key), self.options)

    def new_bucket(self) -> "S3":
        """An empty bucket on the same server."""
        other = S3(self.endpoint, f"bucket-{uuid.uuid4().hex[:12]}")
        other.location().fs.call_s3("create_bucket", Bucket=other.bucket)
        return other


@contextlib.contextmanager
def s3_server(env: Mapping[str, str] | None = None) -> Iterator[S3]:
    """moto's server in a process of its own, with one empty bucket."""
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "moto.log")
        command = ["-m", "moto.server", "-H", "127.0.0.1", "-p", "0"]
        with python_process(*command, log=log, env=env) as process:
            endpoint = logged(process, log, r"Running on (http://127\.0\.0\.1:\d+)\s")[1]
            yield S3(endpoint, "none").new_bucket()


@dataclass
class DaskCluster:
    """A scheduler and workers without nannies, so that `workers[0].kill()` is a pre-emption."""

    address: str
    folder: Path
    env: Mapping[str, str]
    stack: contextlib.ExitStack
    scheduler: subprocess.Popen
    workers: list[subprocess.Popen] = field(default_factory=list)

    def add_workers(
        self,
        count: int = 1,
        *,
        threads: int = 1,
        memory_limit: str = "2GB",
        env: Mapping[str, str] | None = None,
    ) -> None:
        """Start workers and wait until they have joined."""
        command = ["-m", "dask", "worker", self.address, *LOOPBACK, "--no-nanny"]
        command += ["--nthreads", str(threads), "--memory-limit", memory_limit]
        command += ["--local-directory", str(self.folder)]
        variables = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", **self.env, **(env or {})}
        started = []
        for _ in range(count):
            log = self.folder / f"worker-{len(self.workers)}.log"
            worker = self.stack.enter_context(python_process(*command, log=log, env=variables))
            self.workers.append(worker)
            started.append((worker, log))
        for worker, log in started:
            logged(worker, log, "Registered to")


@contextlib.contextmanager
def dask_cluster(
    workers: int = 2,
    *,
    threads: int = 1,
    memory_limit: str = "2GB",
    env: Mapping[str, str] | None = None,
) -> Iterator[DaskCluster]:
    """Real `dask scheduler` and `dask worker` processes. For S3, pass `env=s3.env`."""
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        log = folder / "scheduler.log"
        command = ["-m", "dask", "scheduler", *LOOPBACK, "--port", "0"]
        scheduler = stack.enter_context(python_process(*command, log=log, env=env))
        address = logged(scheduler, log, r"Scheduler at: +(tcp://127\.0\.0\.1:\d+)\s")[1]
        cluster = DaskCluster(address, folder, env or {}, stack, scheduler)
        cluster.add_workers(workers, threads=threads, memory_limit=memory_limit)
        yield cluster
