"""Azure Blob Storage, through adlfs and the client of Azure's own library that it holds."""

import asyncio
import errno
import json
import re
from collections.abc import Callable, Coroutine, Mapping, Sequence
from types import ModuleType
from typing import Any

from xdineof.storage.access import as_refusal, http_status
from xdineof.storage.clouds.common import Cloud

_BATCH = 256
"""The most that Azure deletes in one request."""
_COPY_PAUSES = (0.05, 5.0)
"""The first and the longest wait, in seconds, between looks at a copy that is under way."""
_BARE_ACCOUNT = re.compile(r"\w+://[^/@]+@([a-z0-9]+)(?:/|$)")


class Azure(Cloud):
    extra = "azure"
    works_on_zarrs_loop = False  # adlfs then prints a traceback when Python exits.
    repository_options = (
        *("account_name", "account_host", "account_key", "connection_string", "sas_token"),
        *("anon", "client_id", "client_secret", "tenant_id"),
    )
    tuning_options = (
        *("blocksize", "default_fill_cache", "default_cache_type", "assume_container_exists"),
        *("max_concurrency", "timeout", "connection_timeout", "read_timeout"),
    )

    def with_defaults(self, url: str, options: Mapping[str, Any]) -> dict[str, Any]:
        """adlfs finds the account only in a full host name, and not in `container@account`."""
        account = _BARE_ACCOUNT.match(url)
        return {**options, "account_name": account[1]} if account else dict(options)

    def children(self, fs: Any, path: str) -> list[str]:
        """adlfs would also list every folder whose name begins with this one's."""
        return list(_run(_listing, fs, path, False))

    def sizes(self, fs: Any, path: str) -> dict[str, int]:
        listed = _run(_listing, fs, path, True)
        return {name: blob.size for name, blob in listed.items() if not _is_folder(blob.metadata)}

    def objects(self, fs: Any, path: str) -> list[str]:
        if below := self.sizes(fs, path):
            return list(below)
        properties = _run(_properties, fs, path)
        return [path] if properties and not _is_folder(properties.metadata) else []

    def copy(self, fs: Any, source: str, target: str, size: int) -> None:
        _run(_copy, fs, source, target)

    def delete_version(self, fs: Any, path: str, info: Mapping[str, Any]) -> None:
        _run(_delete_version, fs, path, info["etag"])

    def delete_many(self, fs: Any, paths: Sequence[str]) -> None:
        for start in range(0, len(paths), _BATCH):
            _run(_delete_batch, fs, paths[start : start + _BATCH])

    def remove_empty_folder(self, fs: Any, path: str) -> bool:
        """An account with a hierarchical namespace keeps each folder as a marked, empty blob."""
        properties = _run(_properties, fs, path)
        if not (properties and _is_folder(properties.metadata)):
            return False
        below = _run(_listing, fs, path, True)
        if not all(_is_folder(blob.metadata) for blob in below.values()):
            return False
        try:
            for folder in sorted([path, *below], reverse=True):
                fs.rm_file(folder)
        except Exception as error:
            if not isinstance(error, FileNotFoundError) and http_status(error) != 409:
                raise
            return False  # Another run has filled or removed it meanwhile.
        return True

    def repository_storage(self, icechunk: ModuleType, fs: Any, path: str) -> Any:
        container, _, prefix = path.partition("/")
        endpoint, _, signature = fs.service_client.url.partition("?")
        config = {
            "azure_storage_endpoint": endpoint.rstrip("/"),
            "allow_http": json.dumps(endpoint.startswith("http://")),
        }
        credentials: dict[str, Any] = {"from_env": True}
        if key := getattr(fs.service_client.credential, "account_key", None):
            credentials = {"access_key": key}
        elif signature:
            credentials = {"sas_token": signature}
        elif fs.service_client.credential is None:
            config["azure_skip_signature"] = "true"
        elif fs.client_secret:
            names = "client_id", "client_secret", "tenant_id"
            config |= {f"azure_{name}": getattr(fs, name) for name in names}
        return icechunk.azure_storage(
            account=fs.service_client.account_name,
            container=container,
            prefix=prefix,
            config=config,
            **credentials,
        )


def _run(function: Callable[..., Coroutine[Any, Any, Any]], fs: Any, *arguments: Any) -> Any:
    """Wait for a coroutine, which runs on the event loop of the file system."""
    from fsspec.asyn import sync

    return sync(fs.loop, function, fs, *arguments)


def _blob(fs: Any, path: str) -> Any:
    container, _, name = path.partition("/")
    return fs.service_client.get_blob_client(container, name)


def _is_folder(metadata: Mapping[str, str] | None) -> bool:
    marks = {key.lower(): value for key, value in (metadata or {}).items()}
    return "true" in (marks.get("hdi_isfolder"), marks.get("is_directory"))


async def _properties(fs: Any, path: str) -> Any:
    """Of a blob, or None if there is none."""
    from azure.core.exceptions import ResourceNotFoundError

    if "/" not in path:  # A whole container.
        return None
    try:
        return await _blob(fs, path).get_blob_properties()
    except ResourceNotFoundError:
        return None


async def _listing(fs: Any, path: str, deep: bool) -> dict[str, Any]:
    """By their paths, all blobs below a folder, or only the blobs and prefixes directly in it."""
    container, _, folder = path.partition("/")
    client = fs.service_client.get_container_client(container)
    lister = client.list_blobs if deep else client.walk_blobs
    blobs = lister(name_starts_with=folder and f"{folder}/", include=["metadata"])
    return {f"{container}/{blob.name}": blob async for blob in blobs}


async def _copy(fs: Any, source: str, target: str) -> None:
    """Azure may accept a copy and make it later, and adlfs does not wait for that."""
    copy, pause = _blob(fs, target), _COPY_PAUSES[0]
    status = (await copy.start_copy_from_url(_blob(fs, source).url))["copy_status"]
    while status == "pending":
        await asyncio.sleep(pause)
        pause = min(2 * pause, _COPY_PAUSES[1])
        status = (await copy.get_blob_properties()).copy.status
    if status != "success":
        raise OSError(errno.EIO, f"Azure's copy to {target} has the status {status}")


async def _delete_version(fs: Any, path: str, etag: str) -> None:
    from azure.core import MatchConditions

    await _blob(fs, path).delete_blob(etag=etag, match_condition=MatchConditions.IfNotModified)


async def _delete_batch(fs: Any, paths: Sequence[str]) -> None:
    client = fs.service_client.get_container_client(paths[0].partition("/")[0])
    names = [path.partition("/")[2] for path in paths]
    try:
        await client.delete_blobs(*names, raise_on_any_failure=False)
    except Exception as error:
        # Not every account takes batches, and a signature for one container may not allow them.
        if http_status(error) not in (400, 409, 501) and not as_refusal(error):
            raise
