"""Which of the user's storage options apply to which URL."""

import re
from collections.abc import Mapping
from typing import Any

from xdineof.errors import InputError
from xdineof.storage.credentials import public_url

_ALIASES = {
    "s3a": "s3",
    "gs": "gcs",
    "https": "http",
    "az": "abfs",
    "abfss": "abfs",
    "local": "file",
}
_WITHOUT_CREDENTIALS = {"file", "zip", "tar", "simplecache", "filecache", "blockcache"}


def canonical(protocol: str) -> str:
    """One name for each kind of storage: file, s3, gcs, abfs, http and so on."""
    return _ALIASES.get(protocol, protocol)


def options_for(protocol: str, url: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """The options for a URL, which may be one link of a chain.

    Those under the longest URL prefix that matches stand alone, so that no key or endpoint of
    another place is mixed in. Without a match, those under the protocol are added to the flat ones.
    """
    by_prefix = {key: value for key, value in options.items() if "://" in key}
    for prefix, value in by_prefix.items():
        _check_prefix(prefix, value)
    if matching := [prefix for prefix in by_prefix if _lies_under(url, prefix)]:
        return dict(by_prefix[max(matching, key=lambda prefix: len(_comparable(prefix)))])
    return _by_protocol(protocol, {k: v for k, v in options.items() if k not in by_prefix})


def _known_protocols() -> set[str]:
    import fsspec

    return set(fsspec.available_protocols())


def _check_prefix(prefix: str, value: Any) -> None:
    if prefix.partition("://")[0] not in _known_protocols() or "*" in prefix:
        raise InputError(
            f"the key {public_url(prefix)!r} of --storage-options is not the start of a URL; "
            "write it as s3://bucket or s3://bucket/folder, without wildcards"
        )
    if not isinstance(value, Mapping):
        raise InputError(
            f"--storage-options needs a table of options under {public_url(prefix)!r}, "
            'such as {"anon": true}'
        )


def _comparable(url: str) -> str:
    """With one spelling of its protocol, and ending in a slash so that only whole names match."""
    protocol, _, rest = public_url(url).partition("://")
    # What is meant for an encrypted connection must not go over a plain one.
    protocol = protocol if protocol == "https" else canonical(protocol)
    return f"{protocol}://{re.sub('/*$', '/', rest, count=1) if rest else ''}"


def _lies_under(url: str, prefix: str) -> bool:
    return _comparable(url).startswith(_comparable(prefix))


def _by_protocol(protocol: str, options: Mapping[str, Any]) -> dict[str, Any]:
    known = _known_protocols()
    keyed = {k: v for k, v in options.items() if k in known and isinstance(v, Mapping)}
    chosen = {k: v for k, v in options.items() if k not in keyed}
    # Flat options are meant for the bucket, and a web server must not be sent them.
    if canonical(protocol) == "http":
        chosen = {k: v for k, v in chosen.items() if k == "headers"}
    elif canonical(protocol) in _WITHOUT_CREDENTIALS:
        chosen = {}
    else:
        chosen.pop("headers", None)
    for key, of_protocol in keyed.items():
        if canonical(key) == canonical(protocol):
            chosen.update(of_protocol)
    return chosen
