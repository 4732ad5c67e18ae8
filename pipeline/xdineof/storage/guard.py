"""What may be written or replaced. Nothing here changes anything."""

import contextlib
import fnmatch
import glob
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import dropwhile
from typing import Any

from xdineof.conventions.references import file_of
from xdineof.errors import AccessError, InputError
from xdineof.storage import nodes, repositories
from xdineof.storage.access import as_refusal, lineage
from xdineof.storage.locations import Location, redact
from xdineof.storage.nodes import METADATA, PENDING, SIGNATURE
from xdineof.storage.retry import retrying

_LITTER = re.compile(r"(.*/)?(\.DS_Store|Thumbs\.db|[^/]*\.[0-9a-f]{32}\.partial)")
_CONNECTION_ERRORS = {
    "botocore.EndpointConnectionError",
    "aiohttp.ClientConnectorError",
    "azure.ServiceRequestError",
}


def is_litter(name: str) -> bool:
    """Whether this file is an unfinished write or a file browser's dropping."""
    return bool(_LITTER.fullmatch(name))


def resolved(location: Location) -> Location:
    """Without links, so that every name of one output leads to one lock and one file system."""
    return Location(os.path.realpath(location.path)) if location.is_local else location


def contains(outer: Location, inner: Location) -> bool:
    """Whether `inner` is `outer` or lies in it."""
    if outer.protocol != inner.protocol:
        return False
    separator = os.sep if outer.is_local else "/"
    return (inner.path + separator).startswith(outer.path.rstrip(separator) + separator)


@contextlib.contextmanager
def explained(location: Location) -> Iterator[None]:
    """Turn the storage errors that a user can mend into `InputError`."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        if refusal := as_refusal(error):
            message = f"cannot write {location}: access is denied ({refusal}); {refusal.remedy}"
            raise AccessError(redact(message)) from None
        remedy = _remedy(location, error)
        if remedy is None:
            raise
        cause = getattr(error, "strerror", None) or str(error).partition("\n")[0]
        raise InputError(redact(f"cannot write {location} ({cause}); {remedy}")) from None


def _remedy(location: Location, error: Exception) -> str | None:
    if location.is_local:
        return "choose a writable folder with free space" if isinstance(error, OSError) else None
    classes = lineage(error)
    if isinstance(error, PermissionError):
        return "access is denied: check that you may list, read, write and delete there"
    if isinstance(error, FileNotFoundError) or "botocore.ParamValidationError" in classes:
        return "create the bucket first, or correct its name"
    if classes & _CONNECTION_ERRORS:
        return "check the endpoint and the network"
    if isinstance(error, TypeError) and "keyword argument" in str(error):
        return "correct --storage-options"
    return None


def require_writable_kind(location: Location) -> None:
    if location.protocol in {"http", "zip", "tar"} or (
        not location.is_local and re.search(r"(^|::)\w+::|::\w+://", location.url)
    ):
        raise InputError(f"cannot write to {location}; give a local path or a bucket, as in s3://")


def require_publishable(output: Location, *, in_place: bool) -> None:
    """The output needs a sibling, and locally is renamed into place."""
    if output.is_local:
        is_top = os.path.ismount(output.path)
    else:
        is_top = "/" not in str(output).partition("://")[2] and output.protocol != "memory"
    if is_top:
        raise InputError(
            f"{output} is a whole bucket or volume; name a place in it, as in {output / 'out.zarr'}"
        )
    if output.is_repository:
        repositories.require_usable_options(output)
    if output.is_local and output.kind() == "directory":
        if not os.access(output.path, os.W_OK):
            raise InputError(f"{output} is read-only; make it writable or choose another output")
        if not in_place and contains(output, resolved(Location.parse("."))):
            raise InputError(f"{output} holds the current folder; choose another output")


def require_no_input_in(places: Sequence[Location], inputs: Sequence[str]) -> None:
    """Refuse inputs in `places`, which a run replaces or removes."""
    for text in inputs:
        for place in places:
            if _holds(place, text) or _holds(place, file_of(text) or ""):
                raise InputError(
                    f"{place} is or holds the input {redact(text)}, and an input is never "
                    "replaced; choose another output"
                )


def _holds(place: Location, text: str) -> bool:
    if not text:
        return False
    given = Location.parse(text, {place.protocol: place.options})
    if given.protocol != place.protocol:
        return False
    if not given.is_local:
        parts, pattern = place.path.split("/"), given.path.split("/")
        matched = len(parts) == len(pattern) and all(map(fnmatch.fnmatchcase, parts, pattern))
        return contains(place, given) or (matched and place.kind() == "file")
    is_pattern = glob.has_magic(given.path) and not os.path.lexists(given.path)
    for path in glob.glob(given.path, recursive=True) if is_pattern else [given.path]:
        # A link counts both where it lies and where it leads.
        lies = resolved(Location(path).parent) / os.path.basename(path)
        if contains(place, lies) or contains(place, resolved(lies)):
            return True
        with contextlib.suppress(OSError):  # Names may differ in case only.
            if os.path.samefile(path, place.path):
                return True
    return False


def is_vacant(output: Location) -> bool:
    """Whether there is at most a draft, and the empty root that `zarr.open` leaves behind."""
    if (kind := output.kind()) != "directory":
        return kind is None
    return _holds_at_most_a_draft(output) or output.is_emptied()


def _holds_at_most_a_draft(output: Location) -> bool:
    folder, names = output, set(output.children())
    root = nodes.parsed((output / METADATA).read_if_present()) if METADATA in names else {}
    if root.get("node_type") == "group":
        names -= set() if root.get("attributes") or nodes.CLOSED in root else {METADATA}
    if output.is_repository:
        if repositories.opened(output):
            root = nodes.read(output := output.pinned())
            return not root.get("attributes") and not nodes.members(output, "")
        # All that the making of a repository writes before it exists.
        return names <= {"snapshots", "transactions", "refs"} and len(output.files()) <= 4
    for name in PENDING.split("/"):
        if not all((folder / other).is_emptied() for other in names - {name}):
            return False
        if name not in names:
            return True
        folder /= name
        names = set(folder.children())
    return True


def require_vacant(output: Location) -> None:
    if not is_vacant(output):
        raise InputError(
            f"{output} exists; pass --overwrite to replace it, or choose another output"
        )


def require_store(output: Location) -> dict[str, Any]:
    """Refuse anything but a store of xdineof's, and return the attributes of its root."""
    if SIGNATURE not in (attrs := nodes.root_attributes(output)):
        fault = "is not a Zarr store made by xdineof" if output.exists() else "does not exist"
        raise InputError(f"{output} {fault}; make the store with `xdineof fill` first")
    return attrs


def require_replaceable(output: Location, by_file: bool = False) -> None:
    """Refuse to replace anything that xdineof did not write."""
    if is_vacant(output):
        return
    is_file = output.kind() == "file"
    if not (_is_our_netcdf(output) if is_file else SIGNATURE in nodes.root_attributes(output)):
        raise InputError(
            f"{output} is not an xdineof result, and --overwrite replaces nothing else; "
            "move it away or choose another output"
        )
    if is_file != by_file:
        old, new = ("NetCDF file", "store") if is_file else ("store", "NetCDF file")
        raise InputError(
            f"{output} is a {old}, but has the name of a {new}; move it away or choose another "
            "output"
        )


def require_only_nodes(output: Location, found: Mapping[str, nodes.Node]) -> None:
    """Refuse a store that also serves as a folder for other files. `found` are its nodes."""
    groups = [path for path, node in found.items() if not nodes.is_array(node)]
    inside = [path for group in groups for path in nodes.members(output, group)]
    others = [p for p in inside if p not in found and not f"{PENDING}/".startswith(f"{p}/")]
    refuse_foreign(output, others)


def refuse_foreign(output: Location, others: Sequence[str]) -> None:
    """`others` are in the output, and xdineof did not write them."""
    named = (path for path in others if not is_litter(path))
    if foreign := list(dropwhile(lambda path: (output / path).is_emptied(), named)):
        more = f" and {len(foreign) - 1} more" if len(foreign) > 1 else ""
        raise InputError(
            f"{output} holds files that xdineof did not write ({foreign[0]}{more}); "
            "move them out before using --overwrite, or choose another output"
        )


def _is_our_netcdf(file: Location) -> bool:
    import h5py

    if file.is_local and not os.path.isfile(file.path):  # Opening a pipe would block.
        return False
    with retrying(file.fs.open, file.path, "rb") as stream:
        try:
            with h5py.File(stream, "r") as content:
                return SIGNATURE in content.attrs
        except OSError:
            return False
