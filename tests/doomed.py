"""Run an xdineof command that is killed in a given stage: doomed.py STAGE FILES ARGUMENT...

It dies as it is about to put a file in place, after FILES others in that stage, or else as the
stage ends. Nothing is cleaned up, as when a scheduler ends a job.
"""

import logging
import os
import signal
import sys
import threading

from xdineof.cli import main


def run(stage: str, files: int, arguments: list[str]) -> int:
    started, counting = threading.Event(), threading.Lock()

    def die() -> None:
        os.kill(os.getpid(), signal.SIGKILL)

    def on_line(record: logging.LogRecord) -> bool:
        if record.getMessage() == f"{stage}: started":
            started.set()
        elif record.getMessage().startswith(f"{stage}: done"):
            die()
        return True

    def on_event(event: str, details: tuple) -> None:
        nonlocal files
        if event == "os.rename" and started.is_set() and "xdineof.lock" not in str(details[1]):
            with counting:
                if (files := files - 1) < 0:
                    die()

    logging.getLogger("xdineof.execution.progress").addFilter(on_line)
    sys.addaudithook(on_event)
    return main(arguments)


if __name__ == "__main__":
    sys.exit(run(sys.argv[1], int(sys.argv[2]), sys.argv[3:]))
