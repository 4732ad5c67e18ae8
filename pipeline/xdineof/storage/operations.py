"""The changes to storage that publishing is made of.

None harms a later publication, however late it comes: `put` goes to a name that is used once,
`create` replaces nothing, and the others depend on an object that a successor takes away.
"""

import contextlib
import os
import uuid
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from xdineof.storage.bulk import for_each
from xdineof.storage.locations import Location
from xdineof.storage.retry import http_status, lineage, retrying

_LARGEST_COPY = 5 * 2**30
"""Of S3 in one request."""


def put(target: Location, data: bytes) -> None:
    """Write an object that is checked before it is used, and so need not appear whole."""
    if target.is_local:
        retrying(_in_folder, target, lambda: Path(target.path).write_bytes(data))
    else:
        target.write_bytes(data)


def create(target: Location, data: bytes) -> bool:
    """Write `target` unless it exists, and say whether it now holds `data`."""
    try:
        retrying(_create_locally if target.is_local else _create_remotely, target, data)
    except Exception as error:
        if not isinstance(error, FileExistsError) and _status(error) not in (409, 412):
            raise
        # A repeated request can collide with its own first attempt.
        return target.read_if_present() == data
    return True


def move(target: Location, source: Location, size: int) -> bool:
    """Rename, or in a bucket copy. False if `source` is gone."""
    try:
        if source.is_local:
            os.lstat(source.path)  # Make no folder for a file that will not come.
            retrying(_in_folder, target, lambda: os.replace(source.path, target.path))
        elif source.protocol == "s3" and size < _LARGEST_COPY:  # cp_file would ask for the size.
            bucket, key, _ = source.fs.split_path(source.path)
            _request(target, "copy_object", CopySource={"Bucket": bucket, "Key": key})
        elif source.is_object_store:
            retrying(source.fs.cp_file, source.path, target.path)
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
        info = retrying(target.fs.info, target.path)
        if info["size"] == len(data) and target.read_bytes() == data:
            _delete_version(target, info)


def sync(top: Location, keys: Iterable[str], files: bool = True) -> None:
    """Make these files, and the folders from `top` down to them, outlast a power cut."""
    if not top.is_local:
        return
    paths = [Path(key) for key in keys]
    if files:
        for_each(lambda path: retrying(_sync_file, top.path / path), paths)
    for_each(
        lambda path: _sync_folder(top.path / path), list({f for p in paths for f in p.parents})
    )


def prune(top: Location, folder: str) -> None:
    """Remove `folder`, and those above it below `top`, as far as they are empty."""
    if not top.is_object_store:
        remove = os.rmdir if top.is_local else top.fs.rmdir
        with contextlib.suppress(OSError):
            for path in [Path(folder), *Path(folder).parents][:-1]:
                with contextlib.suppress(FileNotFoundError):
                    remove((top / path.as_posix()).path)


def _status(error: Exception) -> int | None:
    return http_status(error.__cause__ or error)


def _request(target: Location, method: str, **arguments: Any) -> None:
    from fsspec.asyn import sync as wait_for

    fs = target.fs
    bucket, key, _ = fs.split_path(target.path)
    retrying(wait_for, fs.loop, fs._call_s3, method, Bucket=bucket, Key=key, **arguments)


def _delete_version(target: Location, info: dict[str, Any]) -> None:
    """Delete the object that `info` describes, and not one that has replaced it."""
    fs = target.fs
    try:
        if target.protocol == "s3":
            return _request(target, "delete_object", IfMatch=info["ETag"])
        if target.protocol == "gcs":
            bucket, key, _ = fs.split_path(target.path)
            same = {"ifGenerationMatch": info["generation"]}
            return retrying(fs.call, "DELETE", "b/{}/o/{}", bucket, key, **same)
    except Exception as error:
        if _status(error) in (409, 412):
            return None
        unknown = "botocore.ParamValidationError" in lineage(error.__cause__ or error)
        if not unknown and _status(error) != 501:
            raise
    return target.remove_file()  # This storage has no conditional delete.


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
        os.fsync(file.fileno())


def _sync_file(path: Path) -> None:
    with open(path, "rb+") as file:
        os.fsync(file.fileno())


def _sync_folder(path: Path) -> None:
    with contextlib.suppress(OSError):  # Windows and some network file systems cannot.
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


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


def _create_remotely(target: Location, data: bytes) -> None:
    if not target.is_object_store:
        target.fs.makedirs(target.parent.path, exist_ok=True)
    try:
        target.fs.pipe_file(target.path, data, mode="create")
    except OSError as error:
        if _status(error) != 501:
            raise
        # Some S3 look-alikes have no conditional put, so looking first has to do.
        if target.exists():
            raise FileExistsError(str(target)) from None
        target.write_bytes(data)
