"""What the name of a file or the description of a band says, besides its date."""

import re
from collections.abc import Iterable, Sequence

from xdineof.conventions.roles import role_of
from xdineof.reading.formats.discovery import TIFF_NAME
from xdineof.reading.formats.geotiff import MAPPING

Words = tuple[str, ...]
UNNAMED = "band_data"
"""As rioxarray calls the bands of a file."""
_WORD = re.compile(r"\d{4,}|(?:(?!\d{4})[^\W_])+")
_NUMBER = re.compile(r"\d+([Tt]\d*)?[Zz]?")
_FILLER = re.compile(r"[a-z]|v\d+|t[12]|rt|doy|aid|days|cog|band|layer|lyr", re.IGNORECASE)


def words(text: str) -> Words:
    """A date is a word of its own, also where nothing parts it from its neighbours."""
    return tuple(_WORD.findall(TIFF_NAME.sub("", text)))


def lower(words: Words) -> Words:
    return tuple(word.lower() for word in words)


def position(part: Words, whole: Words) -> int | None:
    """Where `part` last occurs in `whole`."""
    starts = reversed(range(len(whole) - len(part) + 1)) if part else ()
    return next((at for at in starts if whole[at : at + len(part)] == part), None)


def as_name(words: Sequence[str]) -> str:
    """Empty where these would clash with a coordinate, or are only numbers."""
    name = "_".join(words)[:100]
    clashes = name in (MAPPING, "time", "y", "x") or role_of(name, {}) in ("latitude", "longitude")
    return "" if clashes or all(map(_NUMBER.fullmatch, words)) else name


def subject(text: str) -> str:
    """The last words between the numbers: NDVI in NDVI_2020-01-01, and in 2020_01_01_NDVI_v2."""
    found: list[str] = []
    for word in reversed(words(text)):
        if _NUMBER.fullmatch(word):
            if found:
                break
        elif not _FILLER.fullmatch(word):
            found.insert(0, word)
    return as_name(found)


def common_subject(texts: Iterable[str]) -> str:
    subjects = set(map(subject, texts))
    return subjects.pop() if len(subjects) == 1 else ""


def without_numbers(text: str) -> Words:
    return tuple(word for word in words(text) if not _NUMBER.fullmatch(word))


def differences(names: Sequence[Words]) -> list[Words]:
    """Each name without the words at its start and its end that all of them share."""
    for step in (1, -1):
        names = [name[::step] for name in names]
        columns = enumerate(zip(*names, strict=False))
        shared = next((i for i, column in columns if len(set(column)) > 1), min(map(len, names)))
        names = [name[shared:][::step] for name in names]
    return list(names)
