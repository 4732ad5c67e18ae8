"""What xdineof asks of an object store, done with nothing but fsspec's own methods."""

import contextlib
import glob
from collections.abc import Collection, Iterator, Mapping, Sequence
from types import ModuleType
from typing import Any

from xdineof.errors import InputError

_FSSPEC_OPTIONS = ("use_listings_cache", "listings_expiry_time", "max_paths", "skip_instance_cache")


class Cloud:
    """Each method takes the fsspec file system and its paths, and is safe to repeat."""

    extra: str | None = None
    """The extra of xdineof that installs the driver."""
    works_on_zarrs_loop = True
    """Whether Zarr may run the driver on an event loop of its own."""
    repository_options: Collection[str] = ()
    """The storage options that reach Icechunk, with a dot before the key of a nested one."""
    tuning_options: Collection[str] = ()
    """Those that only set the driver's speed or patience, for which Icechunk has its own ways."""
    harmless_values: Collection[tuple[str, Any]] = ()
    """Names and values of options that ask for what Icechunk does anyway."""

    def with_defaults(self, url: str, options: Mapping[str, Any]) -> dict[str, Any]:
        """The user's options for the driver, and ours where the user has given none."""
        return dict(options)

    def children(self, fs: Any, path: str) -> list[str]:
        """The paths of the objects and prefixes directly in a folder."""
        return list(fs.ls(path, detail=False))

    def sizes(self, fs: Any, path: str) -> dict[str, int]:
        """The size of each object below a folder, by its path."""
        listed = fs.find(path, detail=True)
        return {name: info["size"] for name, info in listed.items() if name.startswith(f"{path}/")}

    def objects(self, fs: Any, path: str) -> list[str]:
        """The paths of the objects below a folder, or of the one object of this name."""
        return [name for name in fs.find(path) if f"{name}/".startswith(f"{path}/")]

    def is_emptied(self, fs: Any, path: str) -> bool:
        """Whether a listed folder has no object below it, on a store that lists such folders."""
        return False

    def upload(self, fs: Any, local_file: str, path: str) -> None:
        fs.put_file(local_file, path)

    def copy(self, fs: Any, source: str, target: str, size: int) -> None:
        """The copy is complete when this returns. Raises FileNotFoundError without a source."""
        fs.cp_file(source, target)

    def delete_version(self, fs: Any, path: str, info: Mapping[str, Any]) -> None:
        """Delete an object, or fail with status 412 if it is not the one that `info` describes."""
        fs.rm_file(path)

    def delete_many(self, fs: Any, paths: Sequence[str]) -> None:
        """Delete objects in as few requests as possible. Some may stay, without a word."""
        # fs.rm expands globs, takes a folder's placeholder for the object of that name, and on S3
        # hides failures.
        if plain := [path for path in paths if not glob.has_magic(path) and not path.endswith("/")]:
            with contextlib.suppress(FileNotFoundError):
                fs.rm(plain)

    def remove_empty_folder(self, fs: Any, path: str) -> bool:
        """For a store that keeps folders. Says whether there was one to remove."""
        return False

    def repository_storage(self, icechunk: ModuleType, fs: Any, path: str) -> Any:
        """Icechunk's way to the same place, with the same credentials."""
        raise InputError(
            f"{path} is not where an Icechunk repository can be; use a local folder, s3://, gs:// "
            "or abfs://"
        )

    def options_beyond_icechunk(self, options: Mapping[str, Any]) -> list[str]:
        """The names of those that a repository would not obey."""
        known = {*self.repository_options, *self.tuning_options, *_FSSPEC_OPTIONS}
        return [
            name
            for name, value in _flattened(options)
            if value is not None
            and (name, value) not in self.harmless_values
            and not any(f"{name}.".startswith(f"{each}.") for each in known)
        ]


def _flattened(options: Mapping[str, Any], above: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in options.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{above}{key}.")
        else:
            yield f"{above}{key}", value
