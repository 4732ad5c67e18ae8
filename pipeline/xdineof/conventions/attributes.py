"""Attributes as providers write them."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

WEIGHED_BY = "weighed_by"
"""The attribute by which a merged variable names its errors, so that a fill needs no flag."""
TO_CENTRE = "offset_to_cell_centre"
"""An axis whose numbers are the corners of its cells has this attribute, in its own units."""
KM_PER_RADIAN = "km_per_radian"
"""An axis of scanning angles has this attribute: the satellite's height."""


def text_of(attrs: Mapping[str, Any], attribute: str) -> str:
    """A text attribute in lower case, or nothing."""
    value = attrs.get(attribute)
    return value.strip("\0 \t\n").lower() if isinstance(value, str) else ""


def numbers(attrs: Mapping[str, Any], name: str) -> np.ndarray:
    """A numeric attribute as a 1-D array; empty if absent. Some providers write them as text."""
    value = attrs.get(name)
    if value is None:
        return np.empty(0)
    array = np.ravel(value)
    if array.dtype.kind in "fiu":
        return array
    try:
        # GDAL writes lists in braces, and CDL puts the type after each number.
        words = re.findall(r"[^\s,{}\[\]()]+", " ".join(array.astype(str)).lower())
        return np.array(
            [float(word.rstrip("fsbul") if word[-3:] != "inf" else word) for word in words]
        )
    except ValueError:
        return np.empty(0)


def cell_centres(values: np.ndarray, attrs: Mapping[str, Any]) -> np.ndarray:
    """Return the centres of the cells along an axis with these values and attributes."""
    return values + attrs[TO_CENTRE] if TO_CENTRE in attrs else values
