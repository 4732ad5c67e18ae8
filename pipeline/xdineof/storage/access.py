"""Recognising that remote storage has refused access, in the errors of any of its libraries."""

import contextlib
import re
from collections.abc import Iterator

from xdineof.errors import AccessError
from xdineof.storage.credentials import redact

_DENIED = (
    "check that the credentials are right and have not expired, and that they may list and read "
    "there, and for an output also write and delete"
)
_EXPIRED = "the credentials have probably expired; renew them and repeat the command"
_ABSENT = "give credentials in the environment or in --storage-options, or renew them"

# By name, because these libraries are optional and slow to import.
_SIGN_IN_ERRORS = {
    "botocore.NoCredentialsError",
    "botocore.PartialCredentialsError",
    "botocore.CredentialRetrievalError",
    "botocore.ProfileNotFound",
    "botocore.SSOError",
    "botocore.TokenRetrievalError",
    "google.DefaultCredentialsError",
    "google.RefreshError",
    "azure.ClientAuthenticationError",
}
# S3 answers these with status 400. Its answer to a HEAD has no body, and so no other code.
_S3_EXPIRY_CODES = {"ExpiredToken", "InvalidToken", "TokenRefreshRequired", "400"}
_EXPIRY_WORDS = re.compile(
    r"ExpiredToken|InvalidToken|TokenRefreshRequired|refreshed credentials are still expired"
)
_ICECHUNK_DENIAL = re.compile(
    r"AccessDenied|InvalidAccessKeyId|SignatureDoesNotMatch|401 Unauthorized|403 Forbidden"
)


class RefusedError(PermissionError):
    """Any storage's refusal, in a form that can be sent from a worker to the client."""

    remedy = _DENIED
    place: str | None = None

    def explained(self) -> AccessError:
        place = self.place or "remote storage"
        return AccessError(redact(f"access to {place} is denied ({self}); {self.remedy}"))


def lineage(error: BaseException) -> set[str]:
    """The classes of `error`, each as `library.Name`."""
    return {f"{c.__module__.partition('.')[0]}.{c.__name__}" for c in type(error).__mro__}


def http_status(error: BaseException) -> int | None:
    """The HTTP status behind an error of botocore, aiohttp, gcsfs or Azure's library."""
    response = getattr(error, "response", None)
    if isinstance(response, dict):
        return response.get("ResponseMetadata", {}).get("HTTPStatusCode")
    if type(error) is OSError and str(error).startswith("Forbidden: "):  # All that gcsfs tells.
        return 403
    statuses = (getattr(error, name, None) for name in ("status", "status_code", "code"))
    return next((status for status in statuses if isinstance(status, int)), None)


def as_refusal(error: BaseException) -> RefusedError | None:
    """None unless the error says that credentials are absent, expired or insufficient."""
    if isinstance(error, RefusedError):
        return error
    # fsspec calls a refused web page missing, which is how some servers do answer for absence.
    if isinstance(error, FileNotFoundError | AccessError):
        return None
    for link in filter(None, (error, error.__cause__)):
        if remedy := _remedy(link):
            refusal = RefusedError(_reason(error))
            refusal.remedy = remedy
            return refusal
    return None


@contextlib.contextmanager
def explaining_refusals() -> Iterator[None]:
    """Turn a refusal into the one message that the user gets."""
    try:
        yield
    except Exception as error:
        if refusal := as_refusal(error):
            raise refusal.explained() from None
        raise


def _remedy(error: BaseException) -> str | None:
    classes, status = lineage(error), http_status(error)
    response = getattr(error, "response", None)
    code = str(response.get("Error", {}).get("Code")) if isinstance(response, dict) else ""
    if status in (401, 403):
        return None if "Quota" in code else _DENIED
    if status == 400 and code in _S3_EXPIRY_CODES:
        return _EXPIRED
    if classes & _SIGN_IN_ERRORS or str(error).startswith("unable to connect to account"):
        return _ABSENT
    # Icechunk's errors, and botocore's on a renewal that fails, have nothing but their text.
    is_icechunk = any(name.endswith(".IcechunkError") for name in classes)
    if (is_icechunk or type(error) is RuntimeError) and _EXPIRY_WORDS.search(str(error)):
        return _EXPIRED
    return _DENIED if is_icechunk and _ICECHUNK_DENIAL.search(str(error)) else None


def _reason(error: BaseException) -> str:
    text = getattr(error, "strerror", None) or str(error)
    if text.startswith("Forbidden: "):  # gcsfs puts the request on a line before the reason.
        text = text.partition("\n")[2] or "Forbidden"
    if known := _EXPIRY_WORDS.search(text) or _ICECHUNK_DENIAL.search(text):
        return known[0]
    return redact(text.strip().partition("\n")[0])[:200].rstrip(".") or type(error).__name__
