"""Opening Icechunk repositories with the places and credentials that fsspec is given."""

import contextlib
import json
import os
from functools import partial
from types import ModuleType
from typing import Any, Protocol

from xdineof.errors import InputError
from xdineof.storage.retry import retrying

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


def storage_of(address: Address) -> Any:
    icechunk = library(address)
    bucket, _, prefix = address.path.partition("/")
    if address.protocol == "file":
        return icechunk.local_filesystem_storage(address.path)
    if address.protocol == "s3":
        return icechunk.s3_storage(bucket=bucket, prefix=prefix, **_s3_options(address.fs, bucket))
    if address.protocol == "gcs":
        return icechunk.gcs_storage(bucket=bucket, prefix=prefix, **_gcs_options(address.fs))
    raise InputError(
        f"{address} is not where an Icechunk repository can be; use a local folder, s3:// or gs://"
    )


def opened(address: Address) -> Any:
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
    return icechunk.Repository.open(storage) if icechunk.Repository.exists(storage) else None


def latest(address: Address) -> Any:
    """The newest snapshot, as a Zarr store that later commits do not change."""
    from zarr.storage import MemoryStore

    if (repository := opened(address)) is None:
        return MemoryStore(read_only=True)
    return repository.readonly_session(BRANCH).store


def _s3_options(fs: Any, bucket: str) -> dict[str, Any]:
    # The client has already weighed storage options, environment and configuration files.
    endpoint, region = fs.s3.meta.endpoint_url, fs.s3.meta.region_name
    options: dict[str, Any] = {"requester_pays": bool(fs.req_kw)}
    if endpoint.endswith(".amazonaws.com") and endpoint.startswith("https://s3."):
        # Unlike s3fs, Icechunk does not follow a bucket to its region.
        with contextlib.suppress(PermissionError):
            region = retrying(fs.call_s3, "head_bucket", Bucket=bucket).get("BucketRegion", region)
    else:
        plain = endpoint.startswith("http://")
        options |= {"endpoint_url": endpoint, "allow_http": plain, "force_path_style": True}
    options["region"] = "us-east-1" if region in (None, "aws-global") else region
    names = {"key": "access_key_id", "secret": "secret_access_key", "token": "session_token"}
    given = {
        new: getattr(fs, old) or fs.client_kwargs.get(f"aws_{new}") for old, new in names.items()
    }
    if fs.anon:
        return options | {"anonymous": True}
    if given["access_key_id"]:
        return options | given
    if profile := fs.kwargs.get("profile"):
        return options | {"get_credentials": partial(_of_profile, profile)}
    return options | {"from_env": True}


def _of_profile(profile: str) -> Any:
    from botocore.session import Session

    found = Session(profile=profile).get_credentials()
    frozen = found.get_frozen_credentials()
    return library(profile).S3StaticCredentials(
        frozen.access_key, frozen.secret_key, frozen.token, getattr(found, "_expiry_time", None)
    )


def _gcs_options(fs: Any) -> dict[str, Any]:
    token = fs.storage_options.get("token")
    if token == "anon":
        return {"anonymous": True}
    if isinstance(token, dict):
        return {"service_account_key": json.dumps(token)}
    if isinstance(token, str) and os.path.isfile(token):
        return {"application_credentials": token}
    if isinstance(token, str) and token not in ("google_default", "cloud", "cache", "browser"):
        return {"bearer_token": token}
    return {"from_env": True}
