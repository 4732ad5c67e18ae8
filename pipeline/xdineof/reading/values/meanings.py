"""What the codes of a variable mean, by its CF flag attributes or by NASA's relatives of them."""

import re
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from xdineof.conventions.attributes import numbers
from xdineof.conventions.units import standard_spelling
from xdineof.reading.formats.raw import RawVariable
from xdineof.reading.values.packing import Packing, same_sign, written_type
from xdineof.reading.values.valid_ranges import ValidRange

# CF's, those of IMOS before it adopted them, and those of the VIIRS snow and ice products.
_PREFIXES = ("flag", "quality_control_flag", "mask")
_KEYS = ("Key", "key")
"""MODIS explains its codes in a text: 0-100=snow, 211=night, 250=cloud."""
ON_CODES = {*_KEYS, *(f"{prefix}_{end}" for prefix in _PREFIXES for end in ("values", "meanings"))}
MAX_MEANINGS = 256

_KEY_ENTRY = re.compile(r"(?:^|[,;\n])\s*(-?\d{1,10})(?:\s*-\s*(\d{1,10}))?\s*=\s*([^,;\n]+)")
_CLASSES = re.compile(
    r"(^|_)(flags?|\w*mask|status|qual(ity)?|qc|qa|type|class(es|ification)?|category|lccs)(_|$)"
)
_NO_UNITS = re.compile(r"|.*(flag|class|bit|rank|code|level|categor).*")

_BAD = {
    *("bad", "fail", "fails", "failed", "failure", "invalid", "erroneous", "rejected", "reject"),
    *("unusable", "unreliable", "corrupt", "corrupted", "wrong", "worst", "poor", "unacceptable"),
}
_GOOD = {"good", "valid", "usable", "useful", "use", "reliable", "produced", "acceptable"}
_NEGATIONS = {"no", "not", "non", "none", "without", "never"}
_MENDED = {"applied", "corrected", "replaced", "interpolated", "filled", "reversed", "recovered"}
_ABSENT = re.compile(r"missing( value| data)?|no ?(data|value|retrieval)|fill( value)?")
_CLOUD = re.compile(
    r"((probably|confident(ly)?|thick|opaque) )?"
    r"cloud[sy]?( (shadows?|contaminated|covered|obscured|detected|pixel))?"
)


class Meaning(NamedTuple):
    """It holds where the stored number has `value` in the bits of `mask`."""

    name: str
    mask: int | None
    """None for all bits."""
    value: int | None
    """None for anything but zero."""


def plain_name(text: str) -> str:
    """One spelling for Bad_Data, bad-data and `bad data`."""
    return re.sub(r"[\W_]+", "_", text.lower()).strip("_")


def meanings_of(variable: RawVariable) -> list[Meaning]:
    masks = _codes(variable, "flag_masks")
    for prefix in _PREFIXES:
        values = _codes(variable, f"{prefix}_values")
        names = _names(variable.attrs.get(f"{prefix}_meanings", ""), len(masks or values))
        if names and all(code % 1 == 0 for code in (*masks, *values)):
            return _table(names, list(map(int, masks)), list(map(int, values)))
    entries = _key_entries(variable)
    return [Meaning(plain_name(name), None, int(code)) for code, end, name in entries if not end]


def is_flag(variable: RawVariable) -> bool:
    """Whether it holds nothing but codes. A measurement may have a few, for land or cloud."""
    codes = _declared(variable)
    if "flag_masks" in variable.attrs or (not codes and "flag_meanings" in variable.attrs):
        return True
    if not codes:
        return False
    units, standard = variable.text("units")[:100], plain_name(variable.text("standard_name"))
    if _CLASSES.search(standard[:200]) or _CLASSES.search(plain_name(variable.name)):
        return True
    has_units = standard_spelling(units) != "1" and not _NO_UNITS.fullmatch(units)
    if standard or has_units or Packing.original(variable).packed:
        return False
    low, high = ValidRange.of(variable).stored
    inside = {code for code in codes if low <= code <= high}
    return any({first, first + 1} <= inside for first in (-1, 0, 1))


def own_codes(variable: RawVariable) -> list[Any]:
    """The numbers of a measurement that stand for something else."""
    if not any(key in variable.attrs for key in ON_CODES):
        return []
    entries = _key_entries(variable)
    spans = [(int(first), int(last)) for first, last, _ in entries if last]
    # Without a span of measurements, a key lists classes.
    keyed = [int(code) for code, end, _ in entries if spans and not end]
    keyed = [code for code in keyed if not any(first <= code <= last for first, last in spans)]
    return [] if is_flag(variable) else _declared(variable) + keyed


def says_bad(meaning: str, cloud_is_bad: bool = True) -> bool:
    """Whether a `plain_name` rejects the value. Doubt, as in `suspect`, does not."""
    verdict = re.split(r"_(?:due_to|because)_", meaning)[0].removesuffix("_qf")
    words = verdict.split("_")
    if _ABSENT.fullmatch(" ".join(words)) or (cloud_is_bad and _CLOUD.fullmatch(" ".join(words))):
        return True
    if _MENDED & set(words):
        return False
    # The first word of judgement decides, as in no_bad_channel or bad_not_recoverable.
    for index, word in enumerate(words):
        if word in _BAD:
            return not _NEGATIONS & set(words[:index])
        if word in _GOOD:
            return words[:index] in (["no"], ["not"], ["do", "not"], ["probably", "not"])
    return False


def _names(written: Any, count: int) -> list[str]:
    """None where they cannot be paired with `count` codes."""
    text = ",".join(map(str, np.ravel(written)[:MAX_MEANINGS]))[:20_000]
    words = text.replace(",", " ").split()
    # Meanings of several words come with commas between them, or else cannot be told apart.
    for names in (words, text.split(",")):
        if len(names) == count and text:
            return list(map(plain_name, names))
    return list(map(plain_name, words[:count])) if len(words) < count or "_" in text else []


def _table(names: list[str], masks: list[int], values: list[int]) -> list[Meaning]:
    if masks and len(masks) == len(values):
        return list(map(Meaning, names, masks, values))
    # Providers put either kind of code under either attribute.
    codes = masks or values
    overlap = any(first & second for first, second in combinations(codes, 2))
    bits = not overlap and (bool(masks) or sum(code.bit_count() == 1 for code in codes) > 3)
    return [
        Meaning(name, code, None) if bits and code else Meaning(name, None, code)
        for name, code in zip(names, codes, strict=False)
    ]


def _declared(variable: RawVariable) -> list[Any]:
    return [code for prefix in _PREFIXES for code in _codes(variable, f"{prefix}_values")]


def _codes(variable: RawVariable, key: str) -> list[Any]:
    found = numbers(variable.attrs, key)[:MAX_MEANINGS]
    if not len(found):
        return []
    stored = Packing.original(variable).stored
    # Converters keep the signed attributes of a variable that they make unsigned.
    signed = np.dtype(f"i{stored.itemsize}") if stored.kind == "u" else written_type(variable)
    return same_sign(found, signed, stored)


def _key_entries(variable: RawVariable) -> list[tuple[str, str, str]]:
    text = next(filter(None, map(variable.text, _KEYS)), "")
    return [] if "bit" in text else _KEY_ENTRY.findall(text[:4000])[:MAX_MEANINGS]
