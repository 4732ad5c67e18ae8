"""One writer for each output, with no lock that outlives its writer.

A contender adds a lock file of its own, and has the lock if it then finds no other. A successor
removes the file of a dead writer. Names are used once and the heartbeat has a file of its own, so
nothing that a stale writer does later brings its lock back or touches another's.
"""

import json
import logging
import os
import random
import re
import socket
import sys
import threading
import time
import uuid
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import psutil

from xdineof.errors import InputError, RunError
from xdineof.storage import operations
from xdineof.storage.locations import Location, redact

logger = logging.getLogger(__name__)

PREFIX = "xdineof.lock."
HEARTBEAT_SECONDS = 4.0
SILENCE_SECONDS = 30.0
"""A writer on another host whose lock stays unchanged for this long is dead."""

_NAME = re.compile(re.escape(PREFIX) + r"(\d+)")
_ATTEMPTS = 8


class LockLostError(RunError):
    """Another run has taken over, and this one must write no more."""


class Lock:
    """The right to write `output`, recorded in `folder`."""

    def __init__(self, folder: Location, output: Location) -> None:
        self._folder = folder
        self._output = output
        self._number = 0
        self._record: dict[str, Any] = {
            "host": socket.gethostname(),
            "processes": _process_table(),
            "pid": os.getpid(),
            "started": _start_time(psutil.Process()),
            "since": datetime.now(UTC).isoformat(timespec="seconds"),
        }
        self.conditions: operations.Conditions = "honoured"
        """Found out when the lock is taken. The lock itself needs no conditional write."""
        self._lost = False
        self._beats = 0
        self._stop = threading.Event()
        self._heart = threading.Thread(target=self._beat, name="xdineof-heartbeat", daemon=True)

    def acquire(self) -> None:
        """Take the lock, or raise `InputError` if a live writer has it."""
        for attempt in range(_ATTEMPTS):
            dead = self._locks()
            if not all(self._is_abandoned(number, data) for number, data in dead.items()):
                continue
            for number in dead:
                self._file(number).remove_file()
                self._pulse(number).remove_file()
            self._number = uuid.uuid4().int >> 64
            record = json.dumps(self._record).encode()
            self.conditions = operations.create_unique(self._file(self._number), record)
            if self._numbers() == [self._number]:
                self._heart.start()
                return
            self._file(self._number).remove_file()
            time.sleep(random.uniform(0, 0.02 * 2**attempt))
        raise InputError(f"other runs are competing to write {self._output}; let them finish")

    def is_held(self) -> bool:
        """Ask the storage whether this is still the writer. Once lost, a lock stays lost."""
        self._lost = self._lost or self._file(self._number).read_if_present() is None
        return not self._lost

    def require(self, *, ask: bool = True) -> None:
        """Raise if the lock is lost. Without `ask`, go by the last heartbeat, which is free."""
        if self._lost or (ask and not self.is_held()):
            raise self.lost()

    def owns(self, name: str) -> bool:
        """Whether this file in the folder is a part of this lock."""
        return f"{name}.".startswith(f"{PREFIX}{self._number}.")

    def lost(self) -> LockLostError:
        return LockLostError(
            f"this run lost its lock on {self._output}, which another run took over or "
            "someone removed; repeat the command when no other run is writing there"
        )

    def release(self) -> None:
        self._stop.set()
        self._heart.join()
        if self._beats:
            self._pulse(self._number).remove_file()
        self._file(self._number).remove_file()

    def _file(self, number: int) -> Location:
        return self._folder / f"{PREFIX}{number}"

    def _pulse(self, number: int) -> Location:
        return self._folder / f"{PREFIX}{number}.heartbeat"

    def _numbers(self) -> list[int]:
        return [int(m[1]) for name in self._folder.children() if (m := _NAME.fullmatch(name))]

    def _locks(self) -> dict[int, bytes]:
        found = {number: self._file(number).read_if_present() for number in self._numbers()}
        return {number: data for number, data in found.items() if data is not None}

    def _is_abandoned(self, number: int, data: bytes) -> bool:
        """True if its writer is dead, False if it was released meanwhile. Refuses a live one."""
        holder = _parse(data)
        who = (
            f"process {holder.get('pid', '?')} on {holder.get('host', 'an unknown host')}, "
            f"since {holder.get('since', 'an unknown time')}"
        )
        if holder.get("processes") == self._record["processes"]:
            alive = _is_running(holder["pid"], holder["started"])
        else:
            logger.info("%s is locked by %s; watching for a sign of life", self._output, who)
            if (beating := self._watch(number, data)) is None:
                return False
            alive = beating
        if alive:
            raise InputError(
                f"{self._output} is being written by another run ({who}); "
                "wait for it to finish, stop it, or choose another output"
            )
        logger.info("Taking over %s from a run that has ended (%s)", self._output, who)
        return True

    def _watch(self, number: int, data: bytes) -> bool | None:
        """Whether its writer lives, or None once it is released. Clocks differ between hosts."""
        deadline = time.monotonic() + SILENCE_SECONDS
        pulse = self._pulse(number).read_if_present()
        while time.monotonic() < deadline:
            time.sleep(HEARTBEAT_SECONDS / 4)
            beating = self._pulse(number).read_if_present() != pulse
            if (latest := self._file(number).read_if_present()) is None:
                return None
            if beating or latest != data:  # Earlier versions beat in the lock file itself.
                return True
        return False

    def _beat(self) -> None:
        while not self._stop.wait(HEARTBEAT_SECONDS):
            try:
                if not self.is_held():
                    return
                self._beats += 1
                self._pulse(self._number).write_bytes(str(self._beats).encode())
            except Exception as error:  # The outage may pass, and publishing checks again.
                logger.info("Could not renew the lock on %s: %s", self._output, redact(str(error)))


def _parse(data: bytes) -> dict[str, Any]:
    try:
        record = json.loads(data)
    except ValueError:
        return {}
    return record if isinstance(record, dict) else {}


def _process_table() -> str:
    """Equal for processes that see each other. Containers can share a host name and yet not."""
    parts = [socket.gethostname()]
    if sys.platform == "linux":
        try:
            boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
            # The user counts too, since /proc may hide the processes of others.
            parts += [boot, os.readlink("/proc/self/ns/pid"), str(os.getuid())]
        except OSError:
            parts.append(uuid.uuid4().hex)  # In doubt, leave it to the heartbeat.
    return " ".join(parts)


def _start_time(process: psutil.Process) -> float:
    # Linux counts from boot, and its idea of the boot time moves when the clock is set.
    origin = psutil.boot_time() if sys.platform == "linux" else 0.0
    return float(process.create_time() - origin)


def _is_running(pid: int, started: float) -> bool:
    try:
        process = psutil.Process(pid)
        return (
            process.status() != psutil.STATUS_ZOMBIE and abs(_start_time(process) - started) < 1.5
        )
    except psutil.NoSuchProcess:
        return False
    except psutil.AccessDenied:
        return True
