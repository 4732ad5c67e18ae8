"""Time a whole `xdineof` process, with the peak memory of it and its workers together."""

import itertools
import json
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
from threadpoolctl import threadpool_limits


def _watch_memory(pid: int, peaks: list[int], done: threading.Event) -> None:
    """Sample the memory of a process and its children, without taking a core from them."""
    with suppress(psutil.Error):
        root = psutil.Process(pid)
        for tick in itertools.count():
            if tick % 20 == 0:
                family = [root, *root.children(recursive=True)]
            peaks.append(0)
            for each in family:
                with suppress(psutil.Error):
                    peaks[-1] += each.memory_info().rss
            if done.wait(0.1):
                return


def run(*arguments: object) -> dict:
    """The run's JSON summary, with `seconds` from start to exit and `peak_mb`."""
    with tempfile.TemporaryDirectory() as scratch:
        summary = Path(scratch) / "summary.json"
        command = [sys.executable, "-m", "xdineof", *map(str, arguments)]
        start, peaks, done = time.perf_counter(), [0], threading.Event()
        process = subprocess.Popen([*command, "--quiet", "--summary", str(summary)])
        threading.Thread(target=_watch_memory, args=(process.pid, peaks, done)).start()
        process.wait()
        seconds = time.perf_counter() - start
        done.set()
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, command)
        return json.loads(summary.read_text()) | {"seconds": seconds, "peak_mb": max(peaks) / 1e6}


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
