"""A remote Zarr store that is read through the cache."""

import asyncio
import math
from collections.abc import AsyncIterator, Callable, Iterable
from functools import partial
from itertools import product
from typing import Any

from zarr.abc.store import Store
from zarr.storage import WrapperStore

from xdineof.storage import fetching
from xdineof.storage.fetching import Fetch
from xdineof.storage.locations import Location
from xdineof.storage.zarr_stores import get

_METADATA_BYTES = 2000


class CachedStore(WrapperStore):
    """A remote store to read from, of which each process fetches an object once.

    Copies are kept under the `opening`, a name that whoever opens the store makes up anew. So the
    next run never sees them, whatever has become of the store meanwhile.
    """

    def __init__(self, location: Location, opening: str) -> None:
        super().__init__(location.zarr_store(read_only=True))
        self._location, self._opening = location, opening

    @property
    def supports_consolidated_metadata(self) -> bool:
        return self._store.supports_consolidated_metadata

    def request(self, key: str, size: int = _METADATA_BYTES) -> Fetch:
        load: Callable[[], bytes | None] = (self._location / key).read_if_present
        if not self._reads_objects():
            load = partial(get, self._store, key)
        return Fetch(f"{self._opening} {key}", load, size, stays_absent=True)

    def chunk_requests(self, array: Any, box: tuple[slice, ...]) -> Iterable[Fetch]:
        """For a part of one of its arrays. Shards are read in ranges, which are not known ahead."""
        if array.shards:
            return
        size = math.prod(array.chunks) * array.dtype.itemsize
        spans = (part.indices(n) for part, n in zip(box, array.shape, strict=True))
        along = (
            range(a // n, -(-b // n)) for (a, b, _), n in zip(spans, array.chunks, strict=True)
        )
        for index in product(*along):
            yield self.request(f"{array.path}/{array.metadata.encode_chunk_key(index)}", size)

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        if byte_range is not None:
            return await self._store.get(key, prototype, byte_range)
        # On a thread, since the cache may read its disk, and a repository needs Zarr's own loop.
        future = await asyncio.to_thread(fetching.future_of, self.request(key))
        data = await asyncio.wrap_future(future)
        return None if data is None else prototype.buffer.from_bytes(data)

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        if self._reads_objects():
            folder = self._location / prefix if prefix else self._location
            names = await asyncio.to_thread(folder.children)
        else:
            names = [name async for name in self._store.list_dir(prefix)]
        for name in names:
            yield name

    def _reads_objects(self) -> bool:
        """Then it shares the connections of all other requests, and Zarr opens none of its own."""
        return self._location.is_object_store and not self._location.is_virtual


def store_to_read(location: Location, opening: str) -> Store:
    """The Zarr store at `location`, through the cache unless it is local."""
    if location.is_local:
        return location.zarr_store(read_only=True)
    return CachedStore(location, opening)
