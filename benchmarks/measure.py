"""Time a whole `xdineof` process, with the memory and core time of its client and its workers."""

import itertools
import json
import os
import re
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import psutil


def _most_memory(process: psutil.Process) -> int:
    """Linux keeps the peak, which a sample may miss."""
    with suppress(OSError, TypeError):
        status = Path(f"/proc/{process.pid}/status").read_text()
        return 1024 * int(re.search(r"VmHWM:\s+(\d+)", status)[1])
    return process.memory_info().rss


def size_of(folder: Path) -> tuple[int, int]:
    """The bytes and the number of the files in a folder that may be changing."""
    sizes = []
    for parent, _, names in os.walk(folder):
        for name in names:
            with suppress(OSError):
                sizes.append(os.path.getsize(os.path.join(parent, name)))
    return sum(sizes), len(sizes)


def _watch(pid: int, scratch: Path | None, peaks: Counter, done: threading.Event) -> None:
    """Sample a process, its children and its scratch, without taking a core from them."""
    next_walk = 0.0
    with suppress(psutil.Error):
        root = psutil.Process(pid)
        for tick in itertools.count():
            if tick % 20 == 0:
                family = [root, *root.children(recursive=True)]
            now: Counter = Counter()
            for each in family:
                with suppress(psutil.Error):
                    now["peak_mb"] += each.memory_info().rss
                    now |= {"client_mb" if each is root else "worker_mb": _most_memory(each)}
            if scratch and (start := time.perf_counter()) > next_walk:
                now["scratch_mb"] = size_of(scratch)[0]
                next_walk = start + 50 * (time.perf_counter() - start)
            peaks |= now
            if done.wait(0.1):
                return


def run(
    *arguments: object,
    scratch: Path | None = None,
    summarised: bool = True,
) -> dict:
    """The run's JSON summary, and what was measured from its start to its exit.

    That is `seconds`, `core_seconds` and `peak_mb` of all processes together, `client_seconds`
    and `client_mb` of the first, which holds the scheduler of a local cluster too, `worker_mb` of
    the largest other one, and with a `scratch` folder for the run its peak `scratch_mb`.
    """
    with tempfile.TemporaryDirectory() as folder:
        summary = Path(folder) / "summary.json"
        command = [sys.executable, "-m", "xdineof", *map(str, arguments)]
        command += ["--scratch", str(scratch)] if scratch else []
        peaks = Counter(peak_mb=0, client_mb=0, worker_mb=0, scratch_mb=0)
        start, done, names = time.perf_counter(), threading.Event(), list(peaks)
        command += ["--quiet", *["--summary", str(summary)] * summarised]
        process = subprocess.Popen(command)
        watcher = threading.Thread(target=_watch, args=(process.pid, scratch, peaks, done))
        watcher.start()
        try:
            # Its times can be read only until it is reaped.
            os.waitid(os.P_PID, process.pid, os.WEXITED | os.WNOWAIT)
            seconds, times = time.perf_counter() - start, psutil.Process(process.pid).cpu_times()
        finally:
            done.set()
        watcher.join()
        if process.wait():
            raise subprocess.CalledProcessError(process.returncode, command)
        own = times.user + times.system
        return (json.loads(summary.read_text()) if summarised else {}) | {
            "seconds": seconds,
            "client_seconds": own,
            "core_seconds": own + times.children_user + times.children_system,
            **{name: peaks[name] / 1e6 for name in names},
        }


def stages(record: dict) -> str:
    timed = record["stage_seconds"]
    shown = {"start-up": record["seconds"] - sum(timed.values()), **timed}
    return ", ".join(f"{name} {seconds:.1f}" for name, seconds in shown.items() if seconds >= 0.05)
