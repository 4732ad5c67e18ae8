"""The range that a variable's fill must stay within."""

import logging
from math import inf

from xdineof.conventions.quantities import freezing_point, possible_range
from xdineof.errors import InputError
from xdineof.reading import Series
from xdineof.settings import Variable

log = logging.getLogger(__name__)

Range = tuple[float, float]
NOISE_SHARE = 0.2
"""Noise takes observations a little beyond what is possible. If they pass it by more than this
share of their range, the variable is not what its name says."""


def choose(series: Series, options: Variable, observed: Range | None, spread: float) -> Range:
    """`observed` are the extremes of the observations at hand, which in an update are few.

    `spread` is the standard deviation of those of the fit.
    """
    if options.bounds != "auto":
        return options.interval()
    least, most = observed or (inf, -inf)
    low, high = possible_range(series.name, series.attrs)
    # Values in other units than their name implies have a wide range, which excuses nothing.
    noise = min(max(NOISE_SHARE * (most - least), spread), high - low)
    low, high = least if least < low - noise else low, most if most > high + noise else high
    freezing = freezing_point(series.name, series.attrs)
    if freezing is not None:
        low = min(freezing, least)
    # The files of an update may have declared a wider range than the store knows.
    declared = min(series.valid_range[0], least), max(series.valid_range[1], most)
    low, high = max(low, declared[0]), min(high, declared[1])
    return (low, high) if low <= high else declared


def check(series: Series, options: Variable, observed: Range) -> None:
    """The user's own bounds, against the observations of a fit."""
    (low, high), (least, most) = options.interval(), observed
    facts = f"{series.name} runs from {least:.6g} to {most:.6g}"
    if most < low or least > high:
        raise InputError(
            f"{facts}, all outside the bounds {low:g} to {high:g}; give --bounds in the input's "
            "units, also under --log"
        )
    if least < low or most > high:
        log.warning("%s, beyond the bounds %g to %g that its fill keeps to", facts, low, high)
