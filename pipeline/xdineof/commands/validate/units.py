"""Bringing reference values to the result's units."""

import logging
import re

import numpy as np

from xdineof.errors import InputError
from xdineof.reading.assembly import unit_spelling

logger = logging.getLogger(__name__)
ZERO_CELSIUS = 273.15
# Each scale as kelvin = value * factor + offset.
_SCALES = {
    r"k|kelvins?": (1.0, 0.0),
    r"c|celsius|celcius|centigrade": (1.0, ZERO_CELSIUS),
    r"f|fahrenheit": (5 / 9, ZERO_CELSIUS - 32 * 5 / 9),
}


def _scale(units: str) -> tuple[float, float] | None:
    # Keeping only ASCII letters drops the degree sign, however it was encoded.
    letters = re.sub(r"[^a-z0-9/]", "", units.lower().replace("℃", "c").replace("℉", "f"))
    forms = _SCALES.items()
    return next(
        (s for form, s in forms if re.fullmatch(f"(deg(ree)?s?|o)?({form})", letters)), None
    )


def conversion(theirs: str, ours: str, whose: str) -> tuple[float, float]:
    """The factor and offset from their units to ours. Only temperatures are converted."""
    source, target = _scale(theirs), _scale(ours)
    if source and target:
        if source != target:
            logger.info("Converting %s from %s to %s", whose, theirs, ours)
        return source[0] / target[0], (source[1] - target[1]) / target[0]
    if theirs and ours and _spelt(theirs) != _spelt(ours):
        logger.warning(
            "%s is in %s and the result in %s; nothing is converted", whose, theirs, ours
        )
    return 1.0, 0.0


def _spelt(units: str) -> str:
    text = re.sub(r"^[uµμ]g[ /]l(-1)?$", "mg m-3", units.lower().replace("³", "3"))
    return unit_spelling(text)


def check_offset(analysis: float, other: float, whose: str, remedy: str) -> None:
    """Refuse means that look like one temperature in kelvin and in degrees Celsius."""
    if abs(abs(analysis - other) - ZERO_CELSIUS) < 25 and np.isfinite(analysis):
        low = min(analysis, other, key=abs)
        if abs(low) < 80:
            raise InputError(
                f"{whose} averages {other:.4g} where the result averages {analysis:.4g}, as if one "
                f"were in kelvin and the other in degrees Celsius; {remedy}"
            )
