"""Run an xdineof command that is killed in a given stage: doomed.py STAGE FILES ARGUMENT...

It dies as it is about to put a file in place, after FILES others in that stage, or else as the
stage ends. The stage `moving` is that part of `publish` in which the store's own files change.
Nothing is cleaned up, as when a scheduler ends a job.
"""

import logging
import os
import signal
import sys
import threading

from xdineof.cli import main
from xdineof.storage.nodes import PENDING


def run(stage: str, files: int, arguments: list[str]) -> int:
    started, counting = threading.Event(), threading.Lock()
    name = "publish" if stage == "moving" else stage
    ignored = ("xdineof.lock", PENDING) if stage == "moving" else ("xdineof.lock",)

    def die() -> None:
        os.kill(os.getpid(), signal.SIGKILL)

    def on_line(record: logging.LogRecord) -> bool:
        if record.getMessage() == f"{name}: started":
            started.set()
        elif record.getMessage().startswith(f"{name}: done"):
            die()
        return True

    def on_event(event: str, details: tuple) -> None:
        nonlocal files
        if event == "os.rename" and started.is_set():
            if any(part in str(details[1]) for part in ignored):
                return
            with counting:
                if (files := files - 1) < 0:
                    die()

    logging.getLogger("xdineof.execution.progress").addFilter(on_line)
    sys.addaudithook(on_event)
    return main(arguments)


if __name__ == "__main__":
    sys.exit(run(sys.argv[1], int(sys.argv[2]), sys.argv[3:]))
