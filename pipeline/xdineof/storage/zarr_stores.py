"""Zarr stores that ride out passing errors and refuse damaged chunks."""

from collections.abc import AsyncIterator, Iterable
from typing import Any

from zarr.abc.store import Store
from zarr.core.buffer import Buffer, default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from xdineof.errors import InputError
from xdineof.storage.fetching import Fetch
from xdineof.storage.retry import retrying_async


class _Retrying(Store):
    async def get(self, *args: Any, **kwargs: Any) -> Any:
        return await retrying_async(super().get, *args, **kwargs)  # type: ignore[safe-super]

    async def set(self, *args: Any, **kwargs: Any) -> None:
        await retrying_async(super().set, *args, **kwargs)  # type: ignore[safe-super]

    async def exists(self, key: str) -> bool:
        return await retrying_async(super().exists, key)  # type: ignore[safe-super]

    async def delete(self, key: str) -> None:
        await retrying_async(super().delete, key)  # type: ignore[safe-super]

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        listing = super().list_dir  # type: ignore[safe-super]

        async def names() -> list[str]:
            return [name async for name in listing(prefix)]

        for name in await retrying_async(names):
            yield name


class RetryingLocalStore(_Retrying, LocalStore):
    """Network file systems fail now and then too."""


class RetryingFsspecStore(_Retrying, FsspecStore):
    pass


class CheckingStore(WrapperStore):
    """A store round another, which may be a `CachedStore`."""

    def chunk_requests(self, array: Any, box: tuple[slice, ...]) -> Iterable[Fetch]:
        """What reading this part of one of its arrays would fetch."""
        declare = getattr(self._store, "chunk_requests", None)
        return declare(array, box) if declare else ()


class DamagedChunkError(InputError):
    """A chunk that was written is missing or cut short."""


class StrictStore(CheckingStore):
    """Refuses chunks that Zarr would misread: `missing` ones, and with `blosc` truncated ones."""

    def __init__(
        self, store: Store, name: str = "the store", missing: bool = True, blosc: bool = False
    ) -> None:
        super().__init__(store)
        self._name, self._missing, self._blosc = name, missing, blosc

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        value = await self._store.get(key, prototype, byte_range)
        if value is None and not self._missing:
            return None
        # Blosc trusts the length in its header, and would decode whatever follows in memory.
        if value is None or (self._blosc and not is_whole_blosc(value.as_numpy_array())):
            raise DamagedChunkError(
                f"{key} is missing from {self._name} or cut short; unless another run is "
                "replacing the store just now, restore that object from a backup"
            )
        return value


def is_whole_blosc(data: Any) -> bool:
    return len(data) >= 16 and int.from_bytes(bytes(data[12:16]), "little") == len(data)


def as_buffer(data: bytes) -> Buffer:
    return default_buffer_prototype().buffer.from_bytes(data)


def get(store: Store, key: str) -> bytes | None:
    value = sync(store.get(key, default_buffer_prototype()))
    return None if value is None else value.to_bytes()


def list_dir(store: Store, path: str) -> list[str]:
    async def names() -> list[str]:
        return sorted([name async for name in store.list_dir(path)])

    return sync(names())
