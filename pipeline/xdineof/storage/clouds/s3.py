"""Amazon S3 and the stores that speak its protocol, through s3fs."""

import contextlib
import os
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime, timedelta
from functools import lru_cache, partial
from types import ModuleType
from typing import Any

from xdineof.storage.access import lineage
from xdineof.storage.bulk import CONNECTIONS
from xdineof.storage.clouds.common import Cloud
from xdineof.storage.retry import retrying

_LARGEST_COPY = 5 * 2**30
"""In one request."""
_UPLOAD_STREAMS = 10
_FIRST_KEYS = 100
_LIFETIMES = (900, 600, 300, 60, 10)
"""Seconds. Icechunk is told the longest of these that temporary credentials still last."""
_KEY_NAMES = {"key": "access_key_id", "secret": "secret_access_key", "token": "session_token"}


class S3(Cloud):
    extra = "s3"
    repository_options = (
        *("anon", "key", "secret", "token", "username", "password", "profile"),
        *("endpoint_url", "use_ssl", "requester_pays"),
        *(f"client_kwargs.{name}" for name in ("endpoint_url", "region_name", "use_ssl")),
        *(f"client_kwargs.aws_{name}" for name in _KEY_NAMES.values()),
        *("config_kwargs.region_name", "config_kwargs.s3.addressing_style"),
    )
    tuning_options = (
        *("max_concurrency", "default_block_size", "default_fill_cache", "default_cache_type"),
        *("cache_regions", "fixed_upload_size", "config_kwargs.max_pool_connections"),
        *(f"config_kwargs.{name}" for name in ("retries", "connect_timeout", "read_timeout")),
        "config_kwargs.request_checksum_calculation",
        "config_kwargs.response_checksum_validation",
    )
    harmless_values = (
        ("config_kwargs.signature_version", "s3v4"),
        ("client_kwargs.verify", True),
        ("version_aware", False),
    )

    def with_defaults(self, url: str, options: Mapping[str, Any]) -> dict[str, Any]:
        config: dict[str, Any] = {"max_pool_connections": CONNECTIONS}
        if "AWS_MAX_ATTEMPTS" not in os.environ:
            # botocore would retry within the retries of s3fs, and those within ours.
            config["retries"] = {"total_max_attempts": 1}
        config |= options.get("config_kwargs") or {}
        # With more than one stream for an object, s3fs asks for its size before every read.
        return {"max_concurrency": 1, **options, "config_kwargs": config}

    def children(self, fs: Any, path: str) -> list[str]:
        """s3fs would follow an empty listing with one of the parent, however large that is."""
        return [name for name, _ in _listing(fs, path, Delimiter="/")]

    def sizes(self, fs: Any, path: str) -> dict[str, int]:
        """s3fs would follow an empty listing with two more requests."""
        return dict(_listing(fs, path))

    def is_emptied(self, fs: Any, path: str) -> bool:
        """SeaweedFS goes on listing a folder for minutes after its last object has gone."""
        return all(name.endswith("/") for name, _ in _listing(fs, path, MaxKeys=_FIRST_KEYS))

    def upload(self, fs: Any, local_file: str, path: str) -> None:
        fs.put_file(local_file, path, max_concurrency=_UPLOAD_STREAMS)

    def copy(self, fs: Any, source: str, target: str, size: int) -> None:
        if size >= _LARGEST_COPY:
            fs.cp_file(source, target)
            return
        bucket, key, _ = fs.split_path(source)  # cp_file would ask for the size first.
        _request(fs, "copy_object", target, CopySource={"Bucket": bucket, "Key": key})

    def delete_version(self, fs: Any, path: str, info: Mapping[str, Any]) -> None:
        try:
            _request(fs, "delete_object", path, IfMatch=info["ETag"])
        except Exception as error:
            if "botocore.ParamValidationError" not in lineage(error.__cause__ or error):
                raise
            fs.rm_file(path)  # This botocore has no conditional delete.

    def repository_storage(self, icechunk: ModuleType, fs: Any, path: str) -> Any:
        bucket, _, prefix = path.partition("/")
        return icechunk.s3_storage(
            bucket=bucket,
            prefix=prefix,
            requester_pays=bool(fs.req_kw),
            **_address(fs, bucket),
            **_credentials(fs),
        )


def _listing(fs: Any, path: str, **arguments: Any) -> Iterator[tuple[str, int]]:
    """The paths and sizes of the objects and prefixes below a folder, fetched a page at a time."""
    bucket, key, _ = fs.split_path(path)
    asked = {"Bucket": bucket, "Prefix": key and f"{key}/", **arguments, **fs.req_kw}
    while True:
        page = fs.call_s3("list_objects_v2", **asked)
        for entry in (*page.get("CommonPrefixes", ()), *page.get("Contents", ())):
            yield f"{bucket}/{entry.get('Key') or entry['Prefix']}", entry.get("Size", 0)
        if not page.get("IsTruncated"):
            return
        asked["ContinuationToken"] = page["NextContinuationToken"]


def _request(fs: Any, method: str, path: str, **arguments: Any) -> None:
    from fsspec.asyn import sync

    bucket, key, _ = fs.split_path(path)
    sync(fs.loop, fs._call_s3, method, Bucket=bucket, Key=key, **arguments)


def _address(fs: Any, bucket: str) -> dict[str, Any]:
    # The client has already weighed storage options, environment and configuration files.
    client = fs.s3.meta
    endpoint, region = client.endpoint_url, client.region_name
    style = (client.config.s3 or {}).get("addressing_style")
    if endpoint.endswith(".amazonaws.com") and endpoint.startswith("https://s3."):
        # Unlike s3fs, Icechunk does not follow a bucket to its region.
        with contextlib.suppress(PermissionError):
            region = retrying(fs.call_s3, "head_bucket", Bucket=bucket).get("BucketRegion", region)
        address: dict[str, Any] = {"force_path_style": style == "path"}
    else:
        address = {
            "endpoint_url": endpoint,
            "allow_http": endpoint.startswith("http://"),
            "force_path_style": style != "virtual",
        }
    return address | {"region": "us-east-1" if region in (None, "aws-global") else region}


def _credentials(fs: Any) -> dict[str, Any]:
    if fs.anon:
        return {"anonymous": True}
    keys = {
        name: getattr(fs, option) or fs.client_kwargs.get(f"aws_{name}")
        for option, name in _KEY_NAMES.items()
    }
    if keys["access_key_id"]:
        return keys
    return {"get_credentials": partial(current_credentials, fs.kwargs.get("profile"))}


def current_credentials(profile: str | None) -> Any:
    """What botocore finds in this process. Icechunk calls this again whenever they run out."""
    import icechunk

    environment = tuple(sorted(item for item in os.environ.items() if item[0].startswith("AWS_")))
    source = _credential_source(profile, environment)
    keys, expiry = source.get_frozen_credentials(), None
    if hasattr(source, "refresh_needed"):
        lifetime = next((each for each in _LIFETIMES if not source.refresh_needed(each)), 1)
        expiry = datetime.now(UTC) + timedelta(seconds=lifetime)
    return icechunk.S3StaticCredentials(keys.access_key, keys.secret_key, keys.token, expiry)


@lru_cache(maxsize=8)
def _credential_source(profile: str | None, environment: tuple[tuple[str, str], ...]) -> Any:
    """It is kept while the environment stays the same, so that not every task signs in anew."""
    from botocore.exceptions import NoCredentialsError
    from botocore.session import Session

    if (source := Session(profile=profile).get_credentials()) is None:
        raise NoCredentialsError
    return source
