"""One writer for each output, with no lock that outlives its writer.

Lock files are numbered. A dead writer is succeeded by creating the next number exclusively, so of
several runs that find it dead only one wins, and none ever overwrites another's lock.
"""

import contextlib
import json
import logging
import os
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

from xdineof.errors import InputError
from xdineof.storage.locations import Location, redact
from xdineof.storage.retry import http_status, retrying

logger = logging.getLogger(__name__)

PREFIX = "xdineof.lock."
HEARTBEAT_SECONDS = 4.0
SILENCE_SECONDS = 30.0
"""A writer on another host whose lock stays unchanged for this long is dead."""

_NAME = re.compile(re.escape(PREFIX) + r"(\d+)")
_ATTEMPTS = 5


class LockLostError(RuntimeError):
    """Another run has taken over, and this one must write no more."""


class Lock:
    """The right to write `output`, recorded in `folder`."""

    def __init__(self, folder: Location, output: Location) -> None:
        self._folder = folder
        self._output = output
        self._number = 0
        self._record: dict[str, Any] = {
            "token": uuid.uuid4().hex,
            "host": socket.gethostname(),
            "processes": _process_table(),
            "pid": os.getpid(),
            "started": _start_time(psutil.Process()),
            "since": datetime.now(UTC).isoformat(timespec="seconds"),
            "beat": 0,
        }
        self._lost = False
        self._stop = threading.Event()
        self._heart = threading.Thread(target=self._beat, name="xdineof-heartbeat", daemon=True)

    def acquire(self) -> None:
        """Take the lock, or raise `InputError` if a live writer has it."""
        for _ in range(_ATTEMPTS):
            dead = self._locks()
            if not all(self._is_abandoned(number, data) for number, data in dead.items()):
                continue
            self._number = max(dead, default=-1) + 1
            mine = json.dumps(self._record).encode()
            if not _create(self._file(self._number), mine):
                continue
            if self._locks() != {**dead, self._number: mine}:
                self._file(self._number).remove()
                continue
            for number in dead:
                self._file(number).remove()
            self._heart.start()
            return
        raise InputError(f"other runs are competing to write {self._output}; let them finish")

    def is_held(self) -> bool:
        """Ask the storage whether this is still the writer. Once lost, a lock stays lost."""
        if not self._lost:
            locks = self._locks()
            token = _parse(locks.get(self._number, b"")).get("token")
            if token != self._record["token"] or max(locks) > self._number:
                self._lost = True
        return not self._lost

    def require(self, *, ask: bool = True) -> None:
        """Raise if the lock is lost. Without `ask`, go by the last heartbeat, which is free."""
        if self._lost or (ask and not self.is_held()):
            raise LockLostError(
                f"this run lost its lock on {self._output}, which another run took over or "
                "someone removed; repeat the command when no other run is writing there"
            )

    def release(self) -> None:
        self._stop.set()
        self._heart.join()
        own = self._file(self._number)
        if _parse(own.read_if_present() or b"").get("token") == self._record["token"]:
            own.remove()

    def _file(self, number: int) -> Location:
        return self._folder / f"{PREFIX}{number}"

    def _locks(self) -> dict[int, bytes]:
        numbers = [int(m[1]) for name in self._folder.children() if (m := _NAME.fullmatch(name))]
        found = {number: self._file(number).read_if_present() for number in numbers}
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
            latest = self._watch(number, data)
            if latest is None:
                return False
            alive = latest != data
        if alive:
            raise InputError(
                f"{self._output} is being written by another run ({who}); "
                "wait for it to finish, stop it, or choose another output"
            )
        logger.info("Taking over %s from a run that has ended (%s)", self._output, who)
        return True

    def _watch(self, number: int, data: bytes) -> bytes | None:
        """The lock's next content. Clocks differ between hosts, so only a change counts."""
        deadline = time.monotonic() + SILENCE_SECONDS
        latest: bytes | None = data
        while latest == data and time.monotonic() < deadline:
            time.sleep(HEARTBEAT_SECONDS / 4)
            latest = self._file(number).read_if_present()
        return latest

    def _beat(self) -> None:
        while not self._stop.wait(HEARTBEAT_SECONDS):
            try:
                if not self.is_held():
                    return
                self._record["beat"] += 1
                self._file(self._number).write_bytes(json.dumps(self._record).encode())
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


def _create(file: Location, data: bytes) -> bool:
    """Write `file` unless it exists, and say whether it now holds `data`."""
    try:
        retrying(_create_locally if file.is_local else _create_remotely, file, data)
    except Exception as error:
        status = http_status(error.__cause__ or error)
        # A local folder vanishes when the writer before this one clears up.
        vanished = file.is_local and isinstance(error, FileNotFoundError)
        if vanished and file.parent.parent.exists() and os.access(file.parent.parent.path, os.W_OK):
            return False
        if not isinstance(error, FileExistsError) and status not in (409, 412):
            raise
    # A repeated request can collide with its own first attempt.
    return file.read_if_present() == data


def _create_locally(file: Location, data: bytes) -> None:
    path = Path(file.path)
    path.parent.mkdir(parents=True, exist_ok=True)
    # Linking makes the lock appear with its content, so a kill never leaves a nameless one.
    partial = path.with_name(f"{path.name}.{uuid.uuid4().hex}.partial")
    try:
        partial.write_bytes(data)
        try:
            os.link(partial, path)
        except OSError:  # Not every file system has hard links.
            with path.open("xb") as stream:
                stream.write(data)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def _create_remotely(file: Location, data: bytes) -> None:
    if not file.is_object_store:
        file.fs.makedirs(file.parent.path, exist_ok=True)
    try:
        file.fs.pipe_file(file.path, data, mode="create")
    except OSError as error:
        if http_status(error.__cause__ or error) != 501:
            raise
        # Some S3 look-alikes have no conditional put; reading the lock back has to do.
        if not file.exists():
            file.write_bytes(data)
            time.sleep(HEARTBEAT_SECONDS / 4)
