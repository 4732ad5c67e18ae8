"""Directions, which are filled through their sine and cosine."""

import re
from collections.abc import Mapping
from typing import Any

from xdineof.conventions.attributes import text_of
from xdineof.conventions.units import folded

COMPONENTS = ("sine", "cosine")
OF_DIRECTION = "direction_"
"""A component keeps the attributes of its direction under names that begin so."""

_NAME = re.compile(r"direction|(^|[\W_])(w?dir|wd|mwd|vmdr|vped|heading|bearing)\d*($|[\W_])")
_NO_DIRECTION = re.compile(
    r"spread|width|directional|deviation|std|err|uncert|diff|bias|anom|varia|sine?(\b|_)|cos(\b|_)"
)
_DEGREES = re.compile(r"°|deg(ree)?s?\.?([ _]?(t|true|from.*|clockwise.*))?")


def is_named_a_direction(name: str, attrs: Mapping[str, Any]) -> bool:
    words = " ".join((name.lower(), text_of(attrs, "standard_name"), text_of(attrs, "long_name")))
    return bool(_NAME.search(words[:1000]) and not _NO_DIRECTION.search(words[:1000]))


def is_direction(name: str, attrs: Mapping[str, Any]) -> bool:
    """Whether its names say that it is a direction, and its attributes that it is in degrees."""
    units = folded(text_of(attrs, "units"))
    is_standard = not units and text_of(attrs, "standard_name").endswith("direction")
    return is_named_a_direction(name, attrs) and bool(is_standard or _DEGREES.fullmatch(units))


def component_names(direction: str) -> list[str]:
    return [f"{direction}_{component}" for component in COMPONENTS]
