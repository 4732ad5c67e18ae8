"""Bringing reference values to the result's units."""

import logging

import numpy as np

from xdineof.conventions.conversion import is_percent, linear_conversion
from xdineof.conventions.units import ZERO_CELSIUS, comparable
from xdineof.errors import InputError

logger = logging.getLogger(__name__)


def conversion(theirs: str, ours: str, whose: str) -> tuple[float, float]:
    """The factor and offset from their units to ours."""
    # Salinity and much else is written as 1, which tells nothing of its scale.
    is_vague = "1" in map(comparable, (theirs, ours)) and not any(map(is_percent, (theirs, ours)))
    if theirs and ours and not is_vague and (converted := linear_conversion(theirs, ours)):
        if converted != (1, 0):
            logger.info("Converting %s from %s to %s", whose, theirs, ours)
        return converted
    if theirs and ours and comparable(theirs) != comparable(ours):
        logger.warning(
            "%s is in %s and the result in %s; nothing is converted", whose, theirs, ours
        )
    return 1.0, 0.0


def check_offset(analysis: float, other: float, whose: str, remedy: str) -> None:
    """Refuse means that look like one temperature in kelvin and in degrees Celsius."""
    if abs(abs(analysis - other) - ZERO_CELSIUS) < 25 and np.isfinite(analysis):
        low = min(analysis, other, key=abs)
        if abs(low) < 80:
            raise InputError(
                f"{whose} averages {other:.4g} where the result averages {analysis:.4g}, as if one "
                f"were in kelvin and the other in degrees Celsius; {remedy}"
            )
