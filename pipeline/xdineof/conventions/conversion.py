"""Converting values between units, and differences such as errors, which take no offset."""

import re
from functools import lru_cache
from typing import TYPE_CHECKING

from xdineof.conventions.units import (
    TO_KELVIN,
    comparable,
    folded,
    in_plain_characters,
    standard_spelling,
    temperature_scale,
)

if TYPE_CHECKING:
    from cf_units import Unit

_LONGEST = 100
_PHRASES = (
    (r"(?i)per cent", "percent"),
    (r"\b([umn])M\b", r"(\1mol/L)"),
    (r"\b(c?m)s(\^?-1)", r"\1 s\2"),
    (r"(?i)\bdeg(ree)?s?\.? (?=[cfk]\b|cel|kel|fahr)", "deg"),
    (r"(?i)\b(per) ", "/"),
)
_WORDS = {
    **dict.fromkeys(("pct", "percentage"), "percent"),
    **dict.fromkeys(("kt", "kts"), "knot"),
    "pa": "Pa",
    "hpa": "hPa",
    "kpa": "kPa",
    "mb": "mbar",
}
"""UDUNITS does not know these, or takes them for others: kt for kilotonnes, and mb for barns."""


def factor_between(source: str, target: str, power: int = 1) -> float | None:
    """What turns an amount in `source` into one in `target` to that power, if anything does."""
    theirs, ours = comparable(source), comparable(target)
    if {theirs, ours} == {"1", "1e-3"}:
        return 1.0  # Both are written for practical salinity.
    root = re.fullmatch(r"\(?(.+?)\)?(\^|\*\*)?2", in_plain_characters(source))
    if power == 2 and root and comparable(root[1]) == ours:
        return 1.0  # Whatever the unit is.
    given, wanted = _unit(source), _unit(target)
    return None if given is None or wanted is None else _number(given / wanted**power)


def linear_conversion(source: str, target: str) -> tuple[float, float] | None:
    """The factor and the offset that turn a value in `source` into one in `target`, if any do."""
    theirs, ours = (TO_KELVIN.get(temperature_scale(text) or "") for text in (source, target))
    if theirs and ours:
        return theirs[0] / ours[0], (theirs[1] - ours[1]) / ours[0]
    factor = 1.0 if comparable(source) == comparable(target) else factor_between(source, target)
    return (factor, 0.0) if factor else None


def pure_number(units: str) -> float | None:
    """The size of a unit without dimension: 0.01 for percent. Salinity's counts as a dimension."""
    unit = None if comparable(units) == "1e-3" else _unit(units)
    return None if unit is None else _number(unit)


def is_percent(units: str) -> bool:
    return bool(re.search("%|percent|pct", folded(units)) and pure_number(units))


def _number(unit: "Unit") -> float | None:
    """Return the size of a unit that has no dimension. An angle counts as one."""
    if not unit.is_dimensionless() or "rad" in unit.definition:
        return None
    size = float(f"{unit.convert(1.0, '1'):.12g}")
    return size if 1e-60 < size < 1e60 else None


@lru_cache(maxsize=256)
def _unit(text: str) -> "Unit | None":
    """Read a unit as providers spell it. A temperature is a difference."""
    text = standard_spelling(text) or in_plain_characters(text)
    if len(text) > _LONGEST or re.search(r"@|\b(since|after|from|ref|lg|ln|log|lb\()\b", text):
        return None
    for phrase, spelling in _PHRASES:
        text = re.sub(phrase, spelling, text)
    in_capitals = text.isupper()

    def respelt(match: re.Match[str]) -> str:
        word = match[0]
        if scale := temperature_scale(word):
            return f"({TO_KELVIN[scale][0]!r} K)"
        choices = (word.lower(), word) if in_capitals else (word, word.lower())
        known = (choice for choice in choices if _parsed(choice) is not None)
        return _WORDS.get(word.lower()) or next(known, word)

    return _parsed(
        re.sub(r"(?<![\d.])[A-Za-z°_]+|(?<=[\d.])(?![eE][+-]?\d)[A-Za-z°_]+", respelt, text)
    )


def _parsed(text: str) -> "Unit | None":
    import cf_units

    try:
        with cf_units.suppress_errors():
            unit = cf_units.Unit(text)
    except ValueError:
        return None
    return unit if unit.is_udunits() else None
