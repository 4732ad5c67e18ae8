"""The changes to storage that publishing is made of.

None harms a later publication, however late it comes: `put` goes to a name that is used once,
`create` replaces nothing, and the others depend on an object that a successor takes away.
"""

import contextlib
import os
import uuid
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, Literal

from xdineof.storage.access import http_status
from xdineof.storage.bulk import for_each
from xdineof.storage.flushing import flush, flush_file, flush_folder
from xdineof.storage.locations import Location
from xdineof.storage.retry import retrying

Conditions = Literal["honoured", "ignored", "refused"]
"""What storage does with a write on the condition that nothing is there yet."""
_CONDITION_FAILED = (409, 412)
_NOT_IMPLEMENTED = 501


def put(target: Location, data: bytes) -> None:
    """Write an object that is checked before it is used, and so need not appear whole."""
    if target.is_local:
        retrying(_in_folder, target, lambda: Path(target.path).write_bytes(data))
    else:
        target.write_bytes(data)


def create(target: Location, data: bytes) -> bool:
    """Write `target` unless it exists, and say whether it now holds `data`.

    Remote storage may ignore the condition without an error, so this looks before it writes. The
    condition matters only if another writer comes between the look and the write.
    """
    if not target.is_local and (present := target.read_if_present()) is not None:
        return present == data
    outcome = _write_if_absent(target, data)
    # A repeated request can collide with its own first attempt.
    return outcome != "existed" or target.read_if_present() == data


def create_unique(target: Location, data: bytes) -> Conditions:
    """Write a name that nobody else uses, and find out how the storage treats conditions."""
    if _write_if_absent(target, data) == "written without condition":
        return "refused"
    if not target.is_object_store or _write_if_absent(target, data) == "existed":
        return "honoured"
    return "ignored"


def move(target: Location, source: Location, size: int) -> bool:
    """Rename, or in a bucket copy. False if `source` is gone."""
    try:
        if source.is_local:
            os.lstat(source.path)  # Make no folder for a file that will not come.
            retrying(_in_folder, target, lambda: os.replace(source.path, target.path))
        elif source.is_object_store:
            target.request(source.cloud.copy, source.path, target.path, size)
        else:
            target.write_bytes(source.read_bytes())
    except FileNotFoundError:
        return False
    return True


def cover(target: Location, notice: Location, data: bytes) -> None:
    """Replace `target` by a copy of `notice`, which holds `data`, unless its folder is gone."""
    if not target.is_local:
        move(target, notice, len(data))
        return
    copy = notice.parent / uuid.uuid4().hex
    with contextlib.suppress(FileNotFoundError):
        retrying(_write_synced, copy.path, data)
        move(target, copy, len(data))


def discard(target: Location, notice: Location, data: bytes) -> None:
    """Delete `target`: locally while the folder of `notice` is there, else if it was covered."""
    if target.is_local:
        aside = (notice.parent / uuid.uuid4().hex).path
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            retrying(os.rename, target.path, aside)
            os.unlink(aside)
        return
    with contextlib.suppress(FileNotFoundError):
        info = target.info()
        if info["size"] == len(data) and target.read_bytes() == data:
            _delete_version(target, info)


def sync(top: Location, keys: Iterable[str], files: bool = True) -> None:
    """Make these files, and the folders from `top` down to them, outlast a power cut."""
    if not top.is_local:
        return
    paths = [Path(key) for key in keys]
    if files:
        for_each(lambda path: retrying(flush_file, top.path / path), paths)
    for_each(
        lambda path: flush_folder(top.path / path), list({f for p in paths for f in p.parents})
    )


def prune(top: Location, folder: str) -> None:
    """Remove `folder`, and those above it below `top`, as far as they are empty."""
    places = [top / path.as_posix() for path in [Path(folder), *Path(folder).parents][:-1]]
    with contextlib.suppress(OSError):
        for place in places:
            if not top.is_object_store:
                with contextlib.suppress(FileNotFoundError):
                    (os.rmdir if top.is_local else top.fs.rmdir)(place.path)
            elif not place.request(top.cloud.remove_empty_folder, place.path):
                return


def _status(error: Exception) -> int | None:
    return http_status(error) or http_status(error.__cause__ or error)


def _delete_version(target: Location, info: dict[str, Any]) -> None:
    """Delete the object that `info` describes, and not one that has replaced it."""
    if not target.is_object_store:
        target.remove_file()
        return
    try:
        target.request(target.cloud.delete_version, target.path, info)
    except Exception as error:
        if _status(error) == _NOT_IMPLEMENTED:
            target.remove_file()
        elif not _has_failed_condition(error):
            raise


def _has_failed_condition(error: Exception) -> bool:
    return isinstance(error, FileExistsError) or _status(error) in _CONDITION_FAILED


def _write_if_absent(
    target: Location, data: bytes
) -> Literal["written", "written without condition", "existed"]:
    try:
        if target.is_local:
            retrying(_create_locally, target, data)
        else:
            target.request(_create_remotely, target, data)
    except Exception as error:
        if _has_failed_condition(error):
            return "existed"
        if _status(error) != _NOT_IMPLEMENTED:
            raise
        target.write_bytes(data)
        return "written without condition"
    return "written"


def _in_folder(target: Location, action: Callable[[], object]) -> None:
    # Another writer may prune the folder for as long as it is empty.
    for attempts_left in (2, 1, 0):
        try:
            os.makedirs(target.parent.path, exist_ok=True)
            action()
            return
        except FileNotFoundError:
            if not attempts_left:
                raise


def _write_synced(path: str, data: bytes, mode: str = "wb") -> None:
    with open(path, mode) as file:
        file.write(data)
        file.flush()
        flush(file.fileno())


def _create_locally(target: Location, data: bytes) -> None:
    # Linking makes the file appear with its content, so a kill never leaves half of it.
    partial = f"{target.path}.{uuid.uuid4().hex}.partial"

    def link() -> None:
        _write_synced(partial, data)
        try:
            os.link(partial, target.path)
        except (FileExistsError, FileNotFoundError):
            raise
        except OSError:  # Not every file system has hard links.
            _write_synced(target.path, data, "xb")

    try:
        _in_folder(target, link)
    finally:
        with contextlib.suppress(OSError):
            os.unlink(partial)


def _create_remotely(fs: Any, target: Location, data: bytes) -> None:
    if not target.is_object_store:
        fs.makedirs(target.parent.path, exist_ok=True)
    fs.pipe_file(target.path, data, mode="create")
