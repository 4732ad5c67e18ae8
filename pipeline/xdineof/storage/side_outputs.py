"""Where a file that is not a result may go: a page, a series, a plot or a classic output."""

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO

from xdineof.errors import InputError
from xdineof.storage import guard, nodes
from xdineof.storage.locations import Location
from xdineof.storage.retry import retrying

Foreign = Callable[[Location], str | None]
"""Names what writing to an existing file would lose, unless the same command wrote it."""


def unless(recognise: Callable[[IO[bytes]], bool]) -> Foreign:
    """For a file that is replaced whole: it is foreign unless its content is recognised."""

    def foreign(file: Location) -> str | None:
        with retrying(file.fs.open, file.path, "rb") as stream:
            return None if recognise(stream) else str(file)

    return foreign


def require_free(
    target: Location, inputs: Sequence[str], foreign: Foreign, overwrite: bool
) -> None:
    """Refuse an input, a place in a store or that cannot be written, and others' files."""
    with guard.explained(target):
        guard.require_writable_kind(target)
        place = guard.resolved(target)
        guard.require_no_input_in([place], inputs)
        if any(map(_is_store, _folders_above(place))):
            raise InputError(f"{target} lies inside a Zarr store; name a place outside it")
        if place.is_local:
            _require_writable_folder(Path(place.path))
        if not (kind := place.kind()):
            return
        if kind != "file" or (place.is_local and not _is_writable_file(place.path)):
            raise InputError(f"{target} is not a file that you may write to; name another")
        if (taken := foreign(place)) and not overwrite:
            raise InputError(
                f"{taken} exists and is not an earlier output of this command; name another "
                "output, or pass --overwrite to replace it"
            )


def _folders_above(place: Location) -> Iterator[Location]:
    """Up to the root, or to the bucket."""
    while place != place.parent and (place.is_local or "/" in str(place).partition("://")[2]):
        place = place.parent
        yield place


def _is_store(folder: Location) -> bool:
    # Credentials may reach the output's folder, but not those above it.
    with contextlib.suppress(PermissionError):
        return folder.is_repository or any(
            (folder / name).exists() for name in (nodes.METADATA, ".zgroup")
        )
    return False


def _require_writable_folder(path: Path) -> None:
    folder = next((parent for parent in path.parents if parent.exists()), path)
    if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"cannot write in {folder}; name a folder that you may write to")


def _is_writable_file(path: str) -> bool:
    return os.path.isfile(path) and os.access(path, os.W_OK)
