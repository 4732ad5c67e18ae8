"""A local path or an fsspec URL, with the few operations that xdineof needs."""

import contextlib
import glob
import os
import re
import shutil
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self, TypeVar

from xdineof.errors import InputError
from xdineof.storage import repositories
from xdineof.storage.access import RefusedError
from xdineof.storage.bulk import Executor, for_each
from xdineof.storage.clouds import CLOUDS, Cloud
from xdineof.storage.credentials import public_url, redact, remember_secrets
from xdineof.storage.flushing import flush_file
from xdineof.storage.options import canonical, options_for
from xdineof.storage.retry import retrying
from xdineof.storage.urls import (
    URL,
    links_of,
    protocols_of,
    require_driver,
    split_query,
    with_defaults,
)

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem
    from zarr.abc.store import Store

__all__ = ["Location", "redact"]

T = TypeVar("T")
_REMOVAL_TASKS = 256
_DEEPEST_SPLIT = 4
_FEW_OBJECTS = 4
"""More than this are deleted in a batch, which takes a listing to confirm."""


@dataclass(frozen=True, repr=False)
class Location:
    """A file, folder or object prefix. It can be pickled and used on workers."""

    url: str
    """An absolute path, or a URL as given. It may hold credentials: show `str(self)` instead."""
    options: Mapping[str, Any] = field(default_factory=dict, hash=False)
    """The fsspec options that apply to this URL."""
    view: "Store | None" = field(default=None, compare=False)
    """What to read as the Zarr store here: a repository's snapshot, or a draft."""

    @classmethod
    def parse(
        cls,
        url_or_path: "str | os.PathLike[str]",
        storage_options: Mapping[str, Any] | None = None,
    ) -> Self:
        """Options are flat, or keyed by protocol or URL prefix, as in `{"s3": {"anon": True}}`."""
        text = os.fspath(url_or_path)
        remember_secrets([text, storage_options])
        text = re.sub(r"^(file|local)://", "", text)
        if not text or "\0" in text:
            raise InputError(f"{text!r} is not a path; give a file, a folder or a URL")
        if not URL.match(text):
            return cls(os.path.abspath(os.path.expanduser(text)))
        base, query = split_query(text)
        if base.rstrip("/").endswith(":"):
            raise InputError(f"{public_url(text)} names no bucket or host; give the whole URL")
        protocols = protocols_of(text)
        for protocol in protocols:
            require_driver(protocol, text)
        links = links_of(text)
        options = {
            protocol: options_for(protocol, link, storage_options or {})
            for protocol, link in zip(protocols, links, strict=False)
        }
        url = base.rstrip("/") + query
        return cls(url, options if len(protocols) > 1 else options[protocols[0]])

    @property
    def is_local(self) -> bool:
        return not URL.match(self.url)

    @property
    def protocol(self) -> str:
        """One name for each kind of storage: file, s3, gcs, http and so on."""
        return "file" if self.is_local else canonical(protocols_of(self.url)[0])

    @property
    def is_object_store(self) -> bool:
        return self.protocol in CLOUDS

    @property
    def cloud(self) -> Cloud:
        """What is particular to this object store."""
        return CLOUDS[self.protocol]

    @property
    def is_repository(self) -> bool:
        """Whether the name is that of an Icechunk repository."""
        return self.name.lower().endswith(".icechunk")

    @property
    def is_virtual(self) -> bool:
        """Whether the keys of the Zarr store here are something other than its files."""
        return self.view is not None or self.is_repository

    @property
    def fs(self) -> "AbstractFileSystem":
        return self._resolved()[0]

    @property
    def path(self) -> str:
        """The path as `fs` takes it."""
        return self.url if self.is_local else self._resolved()[1]

    @property
    def name(self) -> str:
        if self.is_local:
            return os.path.basename(self.url)
        return str(self).rpartition("/")[2]

    @property
    def parent(self) -> Self:
        if self.is_local:
            return replace(self, url=os.path.dirname(self.url), view=None)
        base, query = split_query(self.url)
        return replace(self, url=base.rpartition("/")[0] + query, view=None)

    def __truediv__(self, child: str) -> Self:
        if self.is_local:
            return replace(self, url=os.path.join(self.url, child.strip("/")), view=None)
        base, query = split_query(self.url)
        return replace(self, url=f"{base}/{child.strip('/')}{query}", view=None)

    def __str__(self) -> str:
        return self.url if self.is_local else public_url(split_query(self.url)[0])

    def __repr__(self) -> str:
        return f"Location({str(self)!r})"

    def request(self, function: Callable[..., T], *arguments: Any) -> T:
        """`function(fs, *arguments)`, again after passing errors. A refusal names this place."""
        try:
            return retrying(lambda: function(self.fs, *arguments))
        except RefusedError as refusal:
            refusal.place = str(self)
            raise

    def info(self) -> dict[str, Any]:
        """What the storage tells of this file or folder. Raises FileNotFoundError without one."""
        return dict(self.request(lambda fs: fs.info(self.path)))

    def kind(self) -> str | None:
        """`file`, `directory`, or None if nothing is here."""
        try:
            if self.is_local:
                retrying(os.stat, self.url)
                return "directory" if os.path.isdir(self.url) else "file"
            # fs.exists would take denied access or a lost connection for absence.
            return str(self.info()["type"])
        except (FileNotFoundError, NotADirectoryError):
            return None

    def exists(self) -> bool:
        return self.kind() is not None

    def size(self) -> int | None:
        try:
            return int(self.info()["size"])
        except (FileNotFoundError, NotADirectoryError):
            return None

    def children(self) -> list[str]:
        """The names directly in this folder; none if it is absent."""
        try:
            if self.is_local:
                return sorted(retrying(os.listdir, self.url))
            paths = self.request(self._list)
        except (FileNotFoundError, NotADirectoryError):
            return []
        return sorted({name.rstrip("/") for name in self._relative(paths)})

    def is_emptied(self) -> bool:
        """Whether this is only the trace of a folder, which some object stores go on listing."""
        return (
            self.is_object_store
            and self.request(self.cloud.is_emptied, self.path)
            and self.kind() != "file"
        )

    def files(self) -> list[str]:
        """The relative path of every file below this folder; none if it is absent."""
        if self.is_local:
            return sorted(retrying(_walk, self.url)) if self.kind() == "directory" else []
        return [name for name in self._keys() if not name.endswith("/")]

    def read_bytes(self) -> bytes:
        if self.is_local:
            return retrying(_read, self.url)
        return bytes(self.request(lambda fs: fs.cat_file(self.path)))

    def read_if_present(self) -> bytes | None:
        try:
            return self.read_bytes()
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    def write_bytes(self, data: bytes) -> None:
        """Write the file whole or not at all, making its parents."""
        if self.is_local:
            retrying(self._put_locally, lambda path: _write(path, data))
        else:
            self.request(self._put_remotely, lambda fs, path: fs.pipe_file(path, data))

    def upload(self, local_file: "str | os.PathLike[str]") -> None:
        """Copy a local file here, whole or not at all."""
        source = os.fspath(local_file)
        if self.is_local:
            retrying(self._put_locally, lambda path: shutil.copyfile(source, path))
        elif self.is_object_store:
            self.request(lambda fs: self.cloud.upload(fs, source, self.path))
        else:
            self.request(self._put_remotely, lambda fs, path: fs.put_file(source, path))

    def remove(self) -> None:
        """Remove this file or folder with all in it, if it is there. Links are not followed."""
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            if self.is_local:
                retrying(self._remove_locally)
            else:
                self.request(self._remove_objects if self.is_object_store else self._remove_folder)

    def remove_file(self) -> None:
        """`remove` for what is known to be no folder, which spares a bucket the listing."""
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            if self.is_local:
                retrying(os.unlink, self.path)
            else:
                self.request(lambda fs: fs.rm_file(self.path))

    def remove_in_batches(self, paths: Sequence[str]) -> None:
        """Remove objects of this object store in few requests. Some may stay, without a word."""
        self.request(self.cloud.delete_many, paths)

    def remove_with(self, workers: Executor) -> None:
        """`remove`, with no process ever listing more than a small part of a large folder."""
        folders = [self]
        for _ in range(_DEEPEST_SPLIT if workers.many_objects else 0):
            if len(folders) >= _REMOVAL_TASKS:
                break
            listed = zip(folders, for_each(Location.children, folders), strict=True)
            folders = [f / name for f, names in listed if not f._is_link() for name in names]
        if workers.many_objects:
            list(workers.map(Location.remove, folders))
        self.remove()

    def _is_link(self) -> bool:
        return self.is_local and os.path.islink(self.url)

    def pinned(self) -> Self:
        """For a repository, a location that goes on showing what is now its newest snapshot."""
        return replace(self, view=self.zarr_store()) if self.is_repository else self

    def zarr_store(self, read_only: bool = False) -> "Store":
        from xdineof.storage.zarr_stores import RetryingFsspecStore, RetryingLocalStore

        if self.view is not None:
            return self.view
        if self.is_repository:
            return repositories.latest(self)
        if self.is_local:
            return RetryingLocalStore(self.url, read_only=read_only)
        if self.is_object_store and not self.cloud.works_on_zarrs_loop:
            from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper

            on_threads = AsyncFileSystemWrapper(self.fs, asynchronous=True)
            return RetryingFsspecStore(on_threads, read_only, self.path)
        return RetryingFsspecStore.from_url(self.url, self._fsspec_options(), read_only=read_only)

    def _fsspec_options(self) -> dict[str, Any]:
        if len(protocols_of(self.url)) > 1:
            return {p: with_defaults(p, self.url, options) for p, options in self.options.items()}
        return with_defaults(self.protocol, self.url, self.options)

    def _resolved(self) -> "tuple[AbstractFileSystem, str]":
        import fsspec

        if self.is_local:
            return fsspec.filesystem("file"), self.url
        remember_secrets([self.url, self.options])  # A worker has not seen `parse`.
        fs, path = fsspec.core.url_to_fs(self.url, **self._fsspec_options())
        return fs, path

    def _list(self, fs: "AbstractFileSystem") -> list[str]:
        if self.is_object_store:
            return self.cloud.children(fs, self.path)
        return list(fs.ls(self.path, detail=False))

    def _find(self, fs: "AbstractFileSystem") -> list[str]:
        return self.cloud.objects(fs, self.path) if self.is_object_store else fs.find(self.path)

    def _relative(self, paths: list[str]) -> list[str]:
        prefix = self.path.rstrip("/") + "/"
        return [p.removeprefix(prefix) for p in paths if p.startswith(prefix) and p != prefix]

    def _keys(self) -> list[str]:
        try:
            return sorted(self._relative(self.request(self._find)))
        except FileNotFoundError:
            return []

    def _partial(self) -> str:
        # Named like Zarr's unfinished writes, so that one sweep clears both.
        return f"{self.path}.{uuid.uuid4().hex}.partial"

    def _put_locally(self, write: Callable[[str], object]) -> None:
        os.makedirs(os.path.dirname(self.url), exist_ok=True)
        partial = self._partial()
        try:
            write(partial)
            flush_file(partial)
            os.replace(partial, self.url)
        finally:
            with contextlib.suppress(OSError):
                os.unlink(partial)

    def _put_remotely(self, fs: "AbstractFileSystem", write: Callable[[Any, str], object]) -> None:
        if self.is_object_store:  # Here makedirs would create a bucket.
            write(fs, self.path)
            return
        partial = self._partial()
        fs.makedirs(self.parent.path, exist_ok=True)
        write(fs, partial)
        fs.mv(partial, self.path)

    def _remove_locally(self) -> None:
        if os.path.islink(self.url) or not os.path.isdir(self.url):
            os.unlink(self.url)
        while os.path.isdir(self.url):  # rmtree gives up when a file vanishes under it.
            with contextlib.suppress(FileNotFoundError):
                shutil.rmtree(self.url)

    def _remove_objects(self, fs: "AbstractFileSystem") -> None:
        if len(paths := self._find(fs)) > _FEW_OBJECTS:
            self.remove_in_batches(paths)
            paths = list(self.cloud.sizes(fs, self.path))
        _remove_each(fs, paths)
        self.cloud.remove_empty_folder(fs, self.path)

    def _remove_folder(self, fs: "AbstractFileSystem") -> None:
        if (kind := self.kind()) == "file":
            fs.rm_file(self.path)
        elif kind:
            _remove_each(fs, [f"{self.path}/{key}" for key in self._keys()])
            if not glob.has_magic(self.path):
                fs.rm(self.path, recursive=True)  # The emptied folders.


def _remove_each(fs: "AbstractFileSystem", paths: Sequence[str]) -> None:
    def remove(path: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            retrying(fs.rm_file, path)

    for_each(remove, paths, remote=True)


def _read(path: str) -> bytes:
    with open(path, "rb") as file:
        return file.read()


def _write(path: str, data: bytes) -> None:
    with open(path, "wb") as file:
        file.write(data)


def _walk(folder: str, prefix: str = "") -> list[str]:
    """Unlike os.walk, this lets no unreadable folder pass for an empty one."""
    found = []
    with os.scandir(folder) as entries:
        for entry in entries:
            if entry.is_dir(follow_symlinks=False):
                found += _walk(entry.path, f"{prefix}{entry.name}/")
            else:
                found.append(prefix + entry.name)
    return found
