"""Time a whole `xdineof` process, with the peak memory of it and its workers together."""

import json
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
from threadpoolctl import threadpool_limits


def _resident(process: psutil.Process) -> int:
    total = 0
    with suppress(psutil.Error):
        for each in (process, *process.children(recursive=True)):
            with suppress(psutil.Error):
                total += each.memory_info().rss
    return total


def run(*arguments: object) -> dict:
    """The run's JSON summary, with `seconds` from start to exit and `peak_mb`."""
    with tempfile.TemporaryDirectory() as scratch:
        summary = Path(scratch) / "summary.json"
        command = [sys.executable, "-m", "xdineof", *map(str, arguments)]
        start, peak = time.perf_counter(), 0
        process = subprocess.Popen([*command, "--quiet", "--summary", str(summary)])
        watched = psutil.Process(process.pid)
        while process.poll() is None:
            peak = max(peak, _resident(watched))
            with suppress(subprocess.TimeoutExpired):
                process.wait(0.1)
        seconds = time.perf_counter() - start
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, command)
        return json.loads(summary.read_text()) | {"seconds": seconds, "peak_mb": peak / 1e6}


def matmul_gflops(size: int = 3000) -> float:
    """The best float32 matrix-multiply rate on all cores."""
    matrix = np.random.default_rng(0).random((size, size), np.float32)
    best = np.inf
    with threadpool_limits(psutil.cpu_count(), "blas"):
        for _ in range(5):
            start = time.perf_counter()
            matrix @ matrix
            best = min(best, time.perf_counter() - start)
    return 2 * size**3 / best / 1e9


def stages(record: dict) -> str:
    timed = record["stage_seconds"]
    shown = {"start-up": record["seconds"] - sum(timed.values()), **timed}
    return ", ".join(f"{name} {seconds:.1f}" for name, seconds in shown.items() if seconds >= 0.05)
