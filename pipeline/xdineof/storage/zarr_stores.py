"""Zarr stores whose requests ride out passing errors, on the client as on workers."""

from collections.abc import AsyncIterator
from typing import Any

from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore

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
