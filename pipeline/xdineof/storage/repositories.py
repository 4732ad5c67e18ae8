"""Opening Icechunk repositories with the places and credentials that fsspec is given."""

import os
from types import ModuleType
from typing import Any, Protocol

from xdineof.errors import InputError
from xdineof.storage.clouds import CLOUDS, Cloud

BRANCH = "main"


class Address(Protocol):
    """What is needed of a `Location`."""

    @property
    def protocol(self) -> str: ...
    @property
    def path(self) -> str: ...
    @property
    def fs(self) -> Any: ...
    def children(self) -> list[str]: ...


def library(where: object) -> ModuleType:
    try:
        import icechunk
    except ImportError:
        raise InputError(
            f"{where} is named as an Icechunk repository, which needs an extra; install it with: "
            "pip install 'xdineof[icechunk]'"
        ) from None
    if "ICECHUNK_LOG" not in os.environ:
        # It warns of concurrent commits at each use of a local folder. The lock rules them out.
        icechunk.set_logs_filter("error")
    return icechunk


def require_usable_options(address: Address) -> None:
    """Refuse a storage option, such as an encryption key, that Icechunk would not obey."""
    if address.protocol not in CLOUDS:
        return
    # The file system also has the options that come from fsspec's own configuration.
    if names := CLOUDS[address.protocol].options_beyond_icechunk(address.fs.storage_options):
        raise InputError(
            f"Icechunk cannot take the storage option{'s' * (len(names) > 1)} {', '.join(names)} "
            f"for {address}; use a plain Zarr store, or leave that out and make it a default of "
            "the bucket"
        )


def storage_of(address: Address) -> Any:
    icechunk = library(address)
    if address.protocol == "file":
        return icechunk.local_filesystem_storage(address.path)
    require_usable_options(address)
    cloud = CLOUDS.get(address.protocol, Cloud())
    return cloud.repository_storage(icechunk, address.fs, address.path)


def without_conditions(address: Address) -> Any:
    """Icechunk's settings for storage that answers a conditional write with an error."""
    icechunk = library(address)
    settings = icechunk.StorageSettings(
        unsafe_use_conditional_create=False, unsafe_use_conditional_update=False
    )
    return icechunk.RepositoryConfig(storage=settings)


def opened(address: Address, config: Any = None) -> Any:
    """The repository, or None if there is none."""
    icechunk, names = library(address), address.children()
    if not {"refs", "repo"} & set(names):
        return None
    if "repo" in names and icechunk.__version__.startswith("1."):
        raise InputError(
            f"{address} was written by Icechunk 2, and this is Icechunk {icechunk.__version__}; "
            "use Python 3.12 or later, and upgrade icechunk"
        )
    storage = storage_of(address)
    return (
        icechunk.Repository.open(storage, config) if icechunk.Repository.exists(storage) else None
    )


def latest(address: Address) -> Any:
    """The newest snapshot, as a Zarr store that later commits do not change."""
    from zarr.storage import MemoryStore

    if (repository := opened(address)) is None:
        return MemoryStore(read_only=True)
    return repository.readonly_session(BRANCH).store
