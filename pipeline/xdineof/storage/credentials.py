"""Keeping credentials out of logs, attributes and messages."""

import os
import re
from collections.abc import Mapping
from typing import Any
from urllib.parse import quote, unquote

_HIDDEN = "***"
_SECRET_KEY = re.compile(
    r"secret|token|passw|passphrase|credential|authorization|cookie|connection_string|signature"
    r"|key$|key_id$|^auth$",
    re.IGNORECASE,
)
_SECRET_VARIABLES = (
    "AWS_ACCESS_KEY_ID",
    "AWS_SECRET_ACCESS_KEY",
    "AWS_SESSION_TOKEN",
    "AWS_SECURITY_TOKEN",
    "AWS_CONTAINER_AUTHORIZATION_TOKEN",
    "AZURE_CLIENT_SECRET",
    "AZURE_STORAGE_ACCOUNT_KEY",
    "AZURE_STORAGE_CLIENT_SECRET",
    "AZURE_STORAGE_CONNECTION_STRING",
    "AZURE_STORAGE_SAS_TOKEN",
    "EARTHDATA_PASSWORD",
    "EARTHDATA_TOKEN",
    "GOOGLE_OAUTH_ACCESS_TOKEN",
)
# gcsfs takes the name of a way to sign in where it otherwise takes a token.
_NOT_SECRETS = {"anon", "browser", "cache", "cloud", "google_default", "true", "false"}
# Hiding anything shorter would garble ordinary text.
_SHORTEST_SECRET = 4

# The second branch is a password with an unescaped slash, as opposed to a port and a path.
# In `abfs://container@account`, what stands before the @ is no user.
_USERINFO = re.compile(
    r"(?<=://)(?!(?:(?<=abfs://)|(?<=abfss://)|(?<=az://))[\w$-]{1,63}@)"
    r"([^\s/?#]{1,2000}|[^\s/:@\[]{1,200}:(?!\d*/|:)[^\s@]{1,2000})@",
)
# Outside HTTP, a question mark may be a glob's, and then no parameter follows it.
_QUERY = re.compile(
    r"(https?://[^\s?'\"<>]{0,2000}|://[^\s?'\"<>]{0,2000}(?=\?[\w-]{1,200}=))"
    r"\?[^\s'\"<>#]+?(?=[,.:;)]{0,4}([\s'\"<>#]|$))"
)
_SIGNED_PARAMETER = re.compile(
    r"\b(X-(?:Amz|Goog)-(?:Signature|Credential|Security-Token)|Signature|sig|access_token)="
    r"[^\s&'\"<>]+",
    re.IGNORECASE,
)
_AZURE_KEY = re.compile(r"(?:AccountKey|SharedAccessSignature)=([^;]+)")
"""Within a connection string."""

_seen: set[str] = set()


def remember_secrets(options: Any, *, secret: bool = False) -> None:
    """Note the secret values in storage options or in a URL, so that `redact` knows them."""
    if isinstance(options, Mapping):
        for key, value in options.items():
            names_secret = "://" not in str(key) and bool(_SECRET_KEY.search(str(key)))
            remember_secrets(value, secret=secret or names_secret)
    elif isinstance(options, list | tuple):
        for value in options:
            remember_secrets(value, secret=secret)
    elif isinstance(options, str):
        if secret:
            _seen.update((options, re.sub(r"^(Bearer|Basic) ", "", options)))
            _seen.update(_AZURE_KEY.findall(options))
        for userinfo in _USERINFO.findall(options):
            password = userinfo.partition(":")[2]
            _seen.update((password, unquote(password)))


def public_url(text: str) -> str:
    """`text` without the user, password and query of any URL in it."""
    return _QUERY.sub(r"\1", _USERINFO.sub("", text))


def redact(text: str) -> str:
    """`text` without credentials: those in URLs, in storage options and in the environment."""
    text = _SIGNED_PARAMETER.sub(rf"\1={_HIDDEN}", public_url(text))
    secrets = _seen | {
        value
        for name, value in os.environ.items()
        if name in _SECRET_VARIABLES or (name.startswith("FSSPEC_") and _SECRET_KEY.search(name))
    }
    for secret in sorted(secrets - _NOT_SECRETS, key=len, reverse=True):
        if len(secret) >= _SHORTEST_SECRET:
            forms = "|".join(map(re.escape, {secret, quote(secret, safe=""), repr(secret)[1:-1]}))
            # A short secret may also be a part of an innocent word.
            pattern = forms if len(secret) >= 12 else rf"(?<![^\W_])(?:{forms})(?![^\W_])"
            text = re.sub(pattern, _HIDDEN, text)
    return text
