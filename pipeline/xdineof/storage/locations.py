"""A local path or an fsspec URL, with the few operations that xdineof needs."""

import contextlib
import glob
import os
import re
import shutil
import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

from xdineof.errors import InputError
from xdineof.storage import repositories
from xdineof.storage.bulk import CONNECTIONS, Executor, for_each, remove_objects
from xdineof.storage.credentials import public_url, redact, remember_secrets
from xdineof.storage.retry import retrying

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem
    from zarr.abc.store import Store

__all__ = ["Location", "redact"]

URL = re.compile(r"(?:\w+::)*[A-Za-z][A-Za-z0-9+.-]+://")
_ALIASES = {"s3a": "s3", "gs": "gcs", "https": "http", "az": "abfs", "local": "file"}
_EXTRAS = {"s3": "s3", "gcs": "gcs"}
# These have no folders, and an object appears whole or not at all.
_OBJECT_STORES = {"s3", "gcs", "abfs", "abfss", "oss"}
_REMOVAL_TASKS = 256
_DEEPEST_SPLIT = 4
_UPLOAD_STREAMS = 10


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
        """Options are flat, or keyed by protocol as in `{"s3": {"anon": True}}`."""
        text = os.fspath(url_or_path)
        remember_secrets([text, storage_options])
        text = re.sub(r"^(file|local)://", "", text)
        if not text or "\0" in text:
            raise InputError(f"{text!r} is not a path; give a file, a folder or a URL")
        if not URL.match(text):
            return cls(os.path.abspath(os.path.expanduser(text)))
        base, query = _split_query(text)
        if base.rstrip("/").endswith(":"):
            raise InputError(f"{public_url(text)} names no bucket or host; give the whole URL")
        protocols = _protocols(text)
        for protocol in protocols:
            _require_driver(protocol, text)
        options = {p: _options_for(p, storage_options or {}) for p in protocols}
        url = base.rstrip("/") + query
        return cls(url, options if len(protocols) > 1 else options[protocols[0]])

    @property
    def is_local(self) -> bool:
        return not URL.match(self.url)

    @property
    def protocol(self) -> str:
        """One name for each kind of storage: file, s3, gcs, http and so on."""
        return "file" if self.is_local else _canonical(_protocols(self.url)[0])

    @property
    def is_object_store(self) -> bool:
        return self.protocol in _OBJECT_STORES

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
        base, query = _split_query(self.url)
        return replace(self, url=base.rpartition("/")[0] + query, view=None)

    def __truediv__(self, child: str) -> Self:
        if self.is_local:
            return replace(self, url=os.path.join(self.url, child.strip("/")), view=None)
        base, query = _split_query(self.url)
        return replace(self, url=f"{base}/{child.strip('/')}{query}", view=None)

    def __str__(self) -> str:
        return self.url if self.is_local else public_url(_split_query(self.url)[0])

    def __repr__(self) -> str:
        return f"Location({str(self)!r})"

    def kind(self) -> str | None:
        """`file`, `directory`, or None if nothing is here."""
        try:
            if self.is_local:
                retrying(os.stat, self.url)
                return "directory" if os.path.isdir(self.url) else "file"
            # fs.exists would take denied access or a lost connection for absence.
            return str(retrying(self.fs.info, self.path)["type"])
        except (FileNotFoundError, NotADirectoryError):
            return None

    def exists(self) -> bool:
        return self.kind() is not None

    def size(self) -> int | None:
        try:
            return int(retrying(self.fs.info, self.path)["size"])
        except (FileNotFoundError, NotADirectoryError):
            return None

    def children(self) -> list[str]:
        """The names directly in this folder; none if it is absent."""
        try:
            if self.is_local:
                return sorted(retrying(os.listdir, self.url))
            paths = retrying(self._list_s3 if self.protocol == "s3" else self._list)
        except (FileNotFoundError, NotADirectoryError):
            return []
        return sorted({name.rstrip("/") for name in self._relative(paths)})

    def files(self) -> list[str]:
        """The relative path of every file below this folder; none if it is absent."""
        if self.is_local:
            return sorted(retrying(_walk, self.url)) if self.kind() == "directory" else []
        return [name for name in self._keys() if not name.endswith("/")]

    def read_bytes(self) -> bytes:
        if self.is_local:
            return retrying(_read, self.url)
        return bytes(retrying(self.fs.cat_file, self.path))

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
            retrying(self._put_remotely, lambda path: self.fs.pipe_file(path, data))

    def upload(self, local_file: "str | os.PathLike[str]") -> None:
        """Copy a local file here, whole or not at all."""
        source = os.fspath(local_file)
        if self.is_local:
            retrying(self._put_locally, lambda path: shutil.copyfile(source, path))
        else:
            streams = {"max_concurrency": _UPLOAD_STREAMS} if self.protocol == "s3" else {}
            retrying(self._put_remotely, lambda path: self.fs.put_file(source, path, **streams))

    def remove(self) -> None:
        """Remove this file or folder with all in it, if it is there. Links are not followed."""
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            retrying(self._remove_locally if self.is_local else self._remove_remotely)

    def remove_file(self) -> None:
        """`remove` for what is known to be no folder, which spares a bucket the listing."""
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            retrying(os.unlink if self.is_local else self.fs.rm_file, self.path)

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
        return RetryingFsspecStore.from_url(self.url, self._fsspec_options(), read_only=read_only)

    def _fsspec_options(self) -> dict[str, Any]:
        if len(_protocols(self.url)) > 1:
            return {p: _with_defaults(p, options) for p, options in self.options.items()}
        return _with_defaults(self.protocol, self.options)

    def _resolved(self) -> "tuple[AbstractFileSystem, str]":
        import fsspec

        if self.is_local:
            return fsspec.filesystem("file"), self.url
        remember_secrets([self.url, self.options])  # A worker has not seen `parse`.
        fs, path = fsspec.core.url_to_fs(self.url, **self._fsspec_options())
        return fs, path

    def _list(self) -> list[str]:
        return list(self.fs.ls(self.path, detail=False))

    def _list_s3(self) -> list[str]:
        """s3fs would follow an empty listing with one of the parent, however large that is."""
        bucket, key, _ = self.fs.split_path(self.path)
        asked = {"Bucket": bucket, "Prefix": key and f"{key}/", "Delimiter": "/", **self.fs.req_kw}
        keys: list[str] = []
        while True:
            page = self.fs.call_s3("list_objects_v2", **asked)
            keys += [entry["Prefix"] for entry in page.get("CommonPrefixes", ())]
            keys += [entry["Key"] for entry in page.get("Contents", ())]
            if not page.get("IsTruncated"):
                return [f"{bucket}/{key}" for key in keys]
            asked["ContinuationToken"] = page["NextContinuationToken"]

    def _relative(self, paths: list[str]) -> list[str]:
        prefix = self.path.rstrip("/") + "/"
        return [p.removeprefix(prefix) for p in paths if p.startswith(prefix) and p != prefix]

    def _keys(self) -> list[str]:
        try:
            return sorted(self._relative(retrying(self.fs.find, self.path)))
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
            with open(partial, "rb+") as file:
                os.fsync(file.fileno())
            os.replace(partial, self.url)
        finally:
            with contextlib.suppress(OSError):
                os.unlink(partial)

    def _put_remotely(self, write: Callable[[str], object]) -> None:
        if self.is_object_store:  # Here makedirs would create a bucket.
            write(self.path)
            return
        partial = self._partial()
        self.fs.makedirs(self.parent.path, exist_ok=True)
        write(partial)
        self.fs.mv(partial, self.path)

    def _remove_locally(self) -> None:
        if os.path.islink(self.url) or not os.path.isdir(self.url):
            os.unlink(self.url)
        while os.path.isdir(self.url):  # rmtree gives up when a file vanishes under it.
            with contextlib.suppress(FileNotFoundError):
                shutil.rmtree(self.url)

    def _remove_remotely(self) -> None:
        fs, path = self.fs, self.path
        if self.is_object_store:  # A listing there also finds a single object of this name.
            remove_objects(fs, self._objects)
        elif (kind := self.kind()) == "file":
            fs.rm_file(path)
        elif kind:
            remove_objects(fs, lambda: [f"{path}/{key}" for key in self._keys()])
            if not glob.has_magic(path):
                fs.rm(path, recursive=True)  # The emptied folders.

    def _objects(self) -> list[str]:
        listed = retrying(self.fs.find, self.path)
        return [path for path in listed if f"{path}/".startswith(f"{self.path}/")]


def is_url(text: str | None) -> bool:
    """Whether a path that the user gave names remote storage."""
    return bool(text and URL.match(re.sub(r"^(file|local)://", "", text)))


def _with_defaults(protocol: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """The user's options for a file system, and ours where the user has given none."""
    # Other processes write here too, so a remembered listing would be wrong.
    options = {**options, "use_listings_cache": False}
    if _canonical(protocol) != "s3":
        return options
    # botocore would retry within the retries of s3fs, and those within ours.
    retries = {} if "AWS_MAX_ATTEMPTS" in os.environ else {"retries": {"total_max_attempts": 1}}
    config = {"max_pool_connections": CONNECTIONS, **retries, **options.get("config_kwargs", {})}
    # With more than one stream for an object, s3fs asks for its size before every read.
    return {"max_concurrency": 1, **options, "config_kwargs": config}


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


def _canonical(protocol: str) -> str:
    return _ALIASES.get(protocol, protocol)


def _protocols(url: str) -> list[str]:
    """The protocol of each link of a URL such as `zip://a.nc::s3://bucket/a.zip`."""
    return re.findall(r"(?:^|(?<=::))([A-Za-z][\w+.-]*)(?=://|::)", url)


def _split_query(url: str) -> tuple[str, str]:
    """Outside HTTP, a question mark is a part of a name or of a glob."""
    base, mark, query = url.partition("?")
    return (base, mark + query) if re.search(r"(^|::)https?://", base) else (url, "")


def _require_driver(protocol: str, url: str) -> None:
    import fsspec

    try:
        fsspec.get_filesystem_class(protocol)
    except ImportError as error:
        extra = _EXTRAS.get(_canonical(protocol))
        remedy = f"install it with: pip install 'xdineof[{extra}]'" if extra else str(error)
        raise InputError(f"{public_url(url)} needs a driver for {protocol}://; {remedy}") from None
    except ValueError:
        raise InputError(
            f"{public_url(url)} has the unknown protocol {protocol}://; give a local path, or a "
            "URL such as https://, s3:// (extra xdineof[s3]) or gs:// (extra xdineof[gcs])"
        ) from None


def _options_for(protocol: str, options: Mapping[str, Any]) -> dict[str, Any]:
    import fsspec

    known = set(fsspec.available_protocols())
    keyed = {k: v for k, v in options.items() if k in known and isinstance(v, Mapping)}
    chosen = {k: v for k, v in options.items() if k not in keyed}
    # Flat options are meant for the bucket, and a web server must not be sent them.
    if _canonical(protocol) == "http":
        chosen = {k: v for k, v in chosen.items() if k == "headers"}
    elif _canonical(protocol) in {"file", "zip", "tar", "simplecache", "filecache", "blockcache"}:
        chosen = {}
    else:
        chosen.pop("headers", None)
    for key, own in keyed.items():
        if _canonical(key) == _canonical(protocol):
            chosen.update(own)
    return chosen
