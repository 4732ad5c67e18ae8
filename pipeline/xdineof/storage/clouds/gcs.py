"""Google Cloud Storage, through gcsfs."""

import json
from collections.abc import Mapping, Sequence
from datetime import UTC
from functools import partial
from types import ModuleType
from typing import Any

from xdineof.storage.access import as_refusal
from xdineof.storage.clouds.common import Cloud

_GOOGLE = "https://storage.googleapis.com"


class GoogleCloud(Cloud):
    extra = "gcs"
    repository_options = ("token", "endpoint_url", "project", "access")
    tuning_options = (
        *("block_size", "cache_timeout", "cache_type", "consistency"),
        *("requests_timeout", "timeout", "default_location"),
    )
    harmless_values = (("requester_pays", False), ("version_aware", False))

    def delete_version(self, fs: Any, path: str, info: Mapping[str, Any]) -> None:
        bucket, key, _ = fs.split_path(path)
        fs.call("DELETE", "b/{}/o/{}", bucket, key, ifGenerationMatch=info["generation"])

    def delete_many(self, fs: Any, paths: Sequence[str]) -> None:
        # gcsfs fails a batch for an object that is already gone, in words that vary.
        try:
            super().delete_many(fs, paths)
        except OSError as error:
            if as_refusal(error):
                raise

    def repository_storage(self, icechunk: ModuleType, fs: Any, path: str) -> Any:
        bucket, _, prefix = path.partition("/")
        if fs.credentials.credentials is None:
            credentials: dict[str, Any] = {"anonymous": True}
        else:
            credentials = {"get_credentials": partial(current_token, fs)}
        return icechunk.gcs_storage(
            bucket=bucket, prefix=prefix, config=_endpoint_settings(fs), **credentials
        )


def _endpoint_settings(fs: Any) -> dict[str, str]:
    """Icechunk 1 takes another endpoint only as a part of a service account, which may be empty."""
    if (endpoint := fs.base.removesuffix("/storage/v1/")) == _GOOGLE:
        return {}
    account = dict.fromkeys(("client_email", "private_key", "private_key_id"), "")
    return {
        "google_service_account_key": json.dumps(
            account | {"gcs_base_url": endpoint, "disable_oauth": True}
        ),
        "allow_http": json.dumps(endpoint.startswith("http://")),
    }


def current_token(fs: Any) -> Any:
    """The token that gcsfs has in this process. Icechunk calls this again whenever it runs out."""
    import icechunk

    fs.credentials.maybe_refresh()
    signed_in = fs.credentials.credentials
    expiry = signed_in.expiry and signed_in.expiry.replace(tzinfo=UTC)
    return icechunk.GcsBearerCredential(signed_in.token, expires_after=expiry)
