"""FILE#VAR: how settings and commands name one variable of a file."""

import os

from xdineof.settings import ARRAY, Reading, Settings

MAP_SETTINGS = ("mask", "validation", "climatology")
"""The settings that may be FILE#VAR or an array."""
EOF_KEYWORDS = ("dineof", "pairwise")
"""Any other value of `eofs` is a store."""


def split(text: str) -> tuple[str, str | None]:
    """FILE and VAR, parted at the last #. Without a #, the whole text and None."""
    path, mark, name = text.rpartition("#")
    return (path, name) if mark else (text, None)


def file_of(text: str | None) -> str | None:
    """The FILE of FILE#VAR. None for a keyword such as `clouds`, and for an array."""
    path, name = split(text or "")
    return path if path and name is not None else None


def with_slashes(path: str) -> str:
    """A path or URL whose folders are parted by "/", whatever the platform parts them by."""
    return path if "://" in path else path.replace(os.sep, "/")


def is_map(value: str) -> bool:
    """Whether a setting is FILE#VAR or an array, rather than a keyword."""
    return value == ARRAY or split(value)[1] is not None


def map_settings(*options: Reading) -> list[str]:
    """Every mask, validation and climatology that is set. `Settings` bring their variables'."""
    found = []
    for own in options:
        found += [value for key in MAP_SETTINGS if (value := getattr(own, key))]
        found += map_settings(*own.variables) if isinstance(own, Settings) else []
    return found


def covariate_files(*options: Reading) -> list[str]:
    """The INPUT of every covariate that is set, each once."""
    paths = []
    for own in options:
        paths += [file_of(value) for value in own.covariate]
        paths += covariate_files(*own.variables) if isinstance(own, Settings) else []
    return list(dict.fromkeys(filter(None, paths)))


def named_files(*options: Reading) -> list[str]:
    """The files and stores that these settings name, but for inputs and covariates."""
    paths = [file_of(value) for value in map_settings(*options)]
    paths += [o.eofs for o in options if isinstance(o, Settings) and o.eofs not in EOF_KEYWORDS]
    return list(dict.fromkeys(filter(None, paths)))
