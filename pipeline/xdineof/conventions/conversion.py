"""Converting values between units, and differences such as errors, which take no offset."""

import re
from collections import Counter
from functools import lru_cache

from xdineof.conventions.units import (
    TO_KELVIN,
    comparable,
    folded,
    standard_spelling,
    temperature_scale,
)

Measure = tuple[float, dict[str, int]]
"""A size in base units, and their powers."""

_PREFIXES = {
    "": 1.0,
    "k": 1e3,
    "h": 1e2,
    "d": 1e-1,
    "c": 1e-2,
    "m": 1e-3,
    "u": 1e-6,
    "n": 1e-9,
    "kilo": 1e3,
    "hecto": 1e2,
    "centi": 1e-2,
    "milli": 1e-3,
    "micro": 1e-6,
    "nano": 1e-9,
}
_SPEED = {"m": 1, "s": -1}
_PREFIXED: dict[str, Measure] = {
    "m|met(er|re)s?": (1, {"m": 1}),
    "g|grams?": (1, {"g": 1}),
    "s|secs?|seconds?": (1, {"s": 1}),
    "l|lit(er|re)s?": (1e-3, {"m": 3}),
    "mol|moles?": (1, {"mol": 1}),
    "k|kelvins?": (1, {"K": 1}),
    "w|watts?": (1, {"W": 1}),
    "pa|pascals?": (1, {"Pa": 1}),
    "bars?": (1e5, {"Pa": 1}),
}
_PLAIN: dict[str, Measure] = {
    "%|percent(age)?|pct": (0.01, {}),
    "min|minutes?": (60, {"s": 1}),
    "h|hr|hours?": (3600, {"s": 1}),
    "d|days?": (86_400, {"s": 1}),
    "kts?|knots?": (1852 / 3600, _SPEED),
    "ft|foot|feet": (0.3048, {"m": 1}),
    "in|inch(es)?": (0.0254, {"m": 1}),
}
_NUMBER = re.compile(r"(?:10\^(-?\d\d?)|(\d{1,9}(?:\.\d{1,12})?(?:e[+-]?\d\d?)?))[ *]*")
_TERM = re.compile(r"[ .*]*(/|per )? *([a-z%°_]+)(?:(?:\^|\*\*)?\(?([+-]?\d)\)?)?")
_POWERED = re.compile(r"\((.+)\)(?:\^|\*\*)?(\d)")


def factor_between(source: str, target: str, power: int = 1) -> float | None:
    """What turns an amount in `source` into one in `target` to that power, if anything does."""
    theirs, ours = comparable(source), comparable(target)
    if {theirs, ours} == {"1", "1e-3"}:
        return 1.0  # Both are written for practical salinity.
    root = re.fullmatch(r"\(?(.+?)\)?(\^|\*\*)?2", folded(source))
    if power == 2 and root and comparable(root[1]) == ours:
        return 1.0  # Whatever the unit is.
    given, wanted = _measure(source), _measure(target)
    if not given or not wanted or given[1] != _raised(wanted, power)[1]:
        return None
    return float(f"{given[0] / wanted[0] ** power:.12g}")


def linear_conversion(source: str, target: str) -> tuple[float, float] | None:
    """The factor and the offset that turn a value in `source` into one in `target`, if any do."""
    theirs, ours = (TO_KELVIN.get(temperature_scale(text) or "") for text in (source, target))
    if theirs and ours:
        return theirs[0] / ours[0], (theirs[1] - ours[1]) / ours[0]
    factor = 1.0 if comparable(source) == comparable(target) else factor_between(source, target)
    return (factor, 0.0) if factor else None


def pure_number(units: str) -> float | None:
    """The size of a unit without dimension: 0.01 for percent. Salinity's counts as a dimension."""
    measure = None if comparable(units) == "1e-3" else _measure(units)
    return measure[0] if measure and not measure[1] else None


def is_percent(units: str) -> bool:
    return bool(re.search("%|percent|pct", folded(units)) and pure_number(units))


def _raised(measure: Measure, power: int) -> Measure:
    return measure[0] ** power, {base: n * power for base, n in measure[1].items()}


@lru_cache(maxsize=256)
def _measure(text: str) -> Measure | None:
    text = folded(text).replace("per cent", "percent")
    if named := _word(text):
        return named
    if standard_spelling(text) in ("1", "1e-3"):
        return float(standard_spelling(text) or 1), {}
    if powered := _POWERED.fullmatch(text):
        inner = _measure(powered[1])
        return inner and _raised(inner, int(powered[2]))
    size, powers, at = 1.0, Counter[str](), 0
    if number := _NUMBER.match(text):
        size, at = float(number[2] or f"1e{number[1]}"), number.end()
    while at < len(text):
        term = _TERM.match(text, at)
        if not term or not (unit := _word(term[2])):
            return None
        factor, bases = _raised(unit, int(term[3] or 1) * (-1 if term[1] else 1))
        size, at = size * factor, term.end()
        powers.update(bases)
    usable = text and 1e-60 < size < 1e60
    return (size, {base: n for base, n in powers.items() if n}) if usable else None


def _word(word: str) -> Measure | None:
    if scale := temperature_scale(word):
        return TO_KELVIN[scale][0], {"K": 1}
    for form, measure in _PLAIN.items():
        if re.fullmatch(form, word):
            return measure
    for form, (size, bases) in _PREFIXED.items():
        for prefix, factor in _PREFIXES.items():
            if word.startswith(prefix) and re.fullmatch(form, word[len(prefix) :]):
                return size * factor, bases
    return None
