"""The parts of a URL, and the fsspec driver that serves it."""

import re
from collections.abc import Mapping
from typing import Any

from xdineof.errors import InputError
from xdineof.storage.clouds import CLOUDS, Cloud
from xdineof.storage.credentials import public_url
from xdineof.storage.options import canonical

URL = re.compile(r"(?:\w+::)*[A-Za-z][A-Za-z0-9+.-]+://")


def is_url(text: str | None) -> bool:
    """Whether a path that the user gave names remote storage."""
    return bool(text and URL.match(re.sub(r"^(file|local)://", "", text)))


def with_defaults(protocol: str, url: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """The user's options for a file system, and ours where the user has given none."""
    # Other processes write here too, so a remembered listing would be wrong.
    options = {**options, "use_listings_cache": False}
    cloud = CLOUDS.get(canonical(protocol))
    return cloud.with_defaults(url, options) if cloud else options


def protocols_of(url: str) -> list[str]:
    """The protocol of each link of a URL such as `zip://a.nc::s3://bucket/a.zip`."""
    return re.findall(r"(?:^|(?<=::))([A-Za-z][\w+.-]*)(?=://|::)", url)


def links_of(url: str) -> list[str]:
    """The links of such a URL themselves."""
    return re.split(r"::(?=[A-Za-z][\w+.-]*(?:://|::))", url)


def split_query(url: str) -> tuple[str, str]:
    """Outside HTTP, a question mark is a part of a name or of a glob."""
    base, mark, query = url.partition("?")
    return (base, mark + query) if re.search(r"(^|::)https?://", base) else (url, "")


def require_driver(protocol: str, url: str) -> None:
    import fsspec

    try:
        fsspec.get_filesystem_class(protocol)
    except ImportError as error:
        extra = CLOUDS.get(canonical(protocol), Cloud()).extra
        remedy = f"install it with: pip install 'xdineof[{extra}]'" if extra else str(error)
        raise InputError(f"{public_url(url)} needs a driver for {protocol}://; {remedy}") from None
    except ValueError:
        raise InputError(
            f"{public_url(url)} has the unknown protocol {protocol}://; give a local path, or a "
            "URL such as https://, s3://, gs:// or abfs://"
        ) from None
