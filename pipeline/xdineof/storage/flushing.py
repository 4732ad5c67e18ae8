"""Making local files and folders outlast a power cut."""

import contextlib
import os
import sys
from pathlib import Path

if sys.platform != "win32":
    import fcntl


def flush(descriptor: int) -> None:
    """Wait until the drive has stored what was written to this open file or folder."""
    # On macOS, fsync leaves the data in the drive's own cache.
    if sys.platform == "darwin":
        with contextlib.suppress(OSError):  # Some network file systems have only fsync.
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def flush_file(path: str | Path) -> None:
    with open(path, "rb+") as file:
        flush(file.fileno())


def flush_folder(path: str | Path) -> None:
    """Store the names in a folder. Windows and some network file systems cannot."""
    with contextlib.suppress(OSError):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            flush(descriptor)
        finally:
            os.close(descriptor)
