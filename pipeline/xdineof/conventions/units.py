"""The spellings of units. Input, updates, validation and output all go by this table."""

import re
import unicodedata
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

from xdineof.conventions.attributes import text_of

ZERO_CELSIUS = 273.15
TO_KELVIN = {
    "K": (1.0, 0.0),
    "degree_Celsius": (1.0, ZERO_CELSIUS),
    "degree_Fahrenheit": (5 / 9, 459.67 * 5 / 9),
}
"""Each scale as kelvin = value * factor + offset."""
KM_PER_UNIT = {
    **dict.fromkeys(("m", "meter", "meters", "metre", "metres"), 1e-3),
    **dict.fromkeys(("km", "kilometer", "kilometers", "kilometre", "kilometres"), 1.0),
    "ft": 0.0003048,
    "us_survey_foot": 0.0012 / 3.937,
}

_TEMPERATURES = {
    "K": "k|kelvins?",
    "degree_Celsius": "c|cel[sc]ius|centigrade",
    "degree_Fahrenheit": "f|fahrenheit",
}
# UDUNITS knows these. It rejects most others, but takes "degree Celsius" for an angle times a
# temperature, and "C" for coulombs.
_SOUND_TEMPERATURES = re.compile(
    r"K|°[CFK]|(?i:kelvins?|celsius|fahrenheit|deg(ree)?s?_?[cfk]|degrees?_(celsius|kelvin))"
)
_DEGREES = r"(°|º|deg(ree)?s?\.?)[ _]?"
_OTHERS = {
    "1": r"unitless|dimensionless|none|n/?a|-|fraction|ratio|[nf][tn]u",
    "1e-3": r"psu|pss(-?78)?",
    "degrees_north": rf"{_DEGREES}(n|north)",
    "degrees_east": rf"{_DEGREES}(e|east)",
}
# UDUNITS reads both sides of these alike, so they serve only to compare.
_REWRITES = (
    (rf"^{_DEGREES}(?=[ck])", ""),
    (r"^0\.001$", "1e-3"),
    (r"^ug[ /]l(-1)?$", "mg m-3"),
    (r"milligrams?", "mg"),
    (r"met(er|re)s?", "m"),
    (r"seconds?|sec", "s"),
    (r"[\s.^*_]", ""),
    (r"/([a-z]+)(\d)", r"\1-\2"),
    (r"/([a-z]+)", r"\1-1"),
)


def folded(text: str) -> str:
    """In lower case and in plain characters."""
    return in_plain_characters(text).lower()


def in_plain_characters(text: str) -> str:
    """With plain characters for powers, micro and the likes of ℃."""
    text = unicodedata.normalize("NFKC", text.replace("º", "°")).strip("\0 \t\n")
    return text.replace("\N{GREEK SMALL LETTER MU}", "u").replace("\N{MINUS SIGN}", "-")


def temperature_scale(text: str) -> str | None:
    """K, degree_Celsius or degree_Fahrenheit, however it is spelt; otherwise None."""
    # Keeping only ASCII letters drops the degree sign, however it was encoded.
    letters = re.sub(r"[^a-z0-9/%]", "", folded(text))
    for unit, form in _TEMPERATURES.items():
        if re.fullmatch(f"(deg(ree)?s?|o)?({form})", letters):
            return unit
    return None


def temperature_unit(attrs: Mapping[str, Any]) -> str | None:
    """The `temperature_scale` of a variable."""
    return temperature_scale(text_of(attrs, "units"))


@lru_cache(maxsize=1024)
def standard_spelling(text: str) -> str | None:
    """The CF spelling of a unit that is in the table."""
    plain = folded(text)
    others = (unit for unit, form in _OTHERS.items() if re.fullmatch(form, plain))
    return temperature_scale(text) or next(others, None)


def units_of(attrs: Mapping[str, Any]) -> str | None:
    """The units as UDUNITS needs them spelt. Those that it knows, or that we do not, stay."""
    if not (given := str(attrs.get("units", "")).strip("\0 \t\n")):
        return None
    return given if _SOUND_TEMPERATURES.fullmatch(given) else standard_spelling(given) or given


@lru_cache(maxsize=1024)
def comparable(text: str) -> str:
    """One text for all spellings of a unit, such as mg/m^3 and mg m-3. Not for display."""
    # Only their case tells these from milligrams, milliwatts and micrometres.
    cased = re.sub(r"\bM(?=(g|W|Pa|mol)\b)", "mega", in_plain_characters(text))
    cased = re.sub(r"\b([umn])M\b", r"\1mol/l", cased)
    text = standard_spelling(text) or cased.lower()
    for pattern, replacement in _REWRITES:
        text = re.sub(pattern, replacement, text)
    return text
