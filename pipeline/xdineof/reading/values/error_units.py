"""Bringing an error variable to a standard deviation in the units of its data."""

import math
import re
from typing import NamedTuple

import numpy as np

from xdineof.conventions.conversion import factor_between, is_percent, pure_number
from xdineof.conventions.units import comparable
from xdineof.reading.formats.faults import BadFile
from xdineof.reading.formats.raw import RawVariable

_RELATIVE = re.compile(r"relative(?![ _]hum)|fractional(?![ _](snow|cover))|(^|[\W_])rel($|[\W_])")
_LOG10 = re.compile(r"log_?10|log-transformed")
_FRACTION = re.compile(r"fraction|conc|cover")


class ErrorUnits(NamedTuple):
    factor: float = 1.0
    relative: bool = False
    """Whether errors are shares of their values."""
    squared: bool = False

    def converted(self, errors: np.ndarray, values: np.ndarray) -> np.ndarray:
        errors = np.sqrt(errors) if self.squared else errors
        errors = errors if self.factor == 1 else errors * self.factor
        return errors * np.abs(values) if self.relative else errors

    def __str__(self) -> str:
        root = "the root of " if self.squared else ""
        return f"{root}it times {self.factor:g}{' times the value' if self.relative else ''}"


def of_error(error: RawVariable, data: RawVariable) -> ErrorUnits:
    theirs, ours = _units(error), _units(data)
    share = pure_number(theirs) if theirs else 1.0
    if _says(_LOG10, error) and not _says(_LOG10, data):
        return ErrorUnits(math.log(10), relative=True)
    if share and _says(_RELATIVE, error) and not _says(_RELATIVE, data):
        return ErrorUnits(share, relative=True)
    if not theirs or comparable(theirs) == comparable(ours):
        return ErrorUnits()
    if is_percent(theirs) and share and not is_percent(ours):
        if ours and not pure_number(ours):
            return ErrorUnits(share, relative=True)
        if not ours or not _says(_FRACTION, data):
            raise BadFile(
                f"has {error.name} in {theirs}, which may be a share of each value of {data.name} "
                "or of one",
                f"put 'relative' in its long_name, or convert it to the units of {data.name}",
            )
    if not ours:
        return ErrorUnits()
    if factor := factor_between(theirs, ours):
        return ErrorUnits(factor)
    if factor := factor_between(theirs, ours, power=2):
        return ErrorUnits(math.sqrt(factor), squared=True)
    if share == 1 and _says(re.compile("normali[sz]ed"), error):
        # HF radar totals give only such weights, and the fit finds their scale.
        return ErrorUnits()
    raise _unlike(error, data)


def of_variance(variance: RawVariable, data: RawVariable) -> ErrorUnits:
    """For its root. Providers often label a variance with the units of the data."""
    theirs, ours = _units(variance), _units(data)
    if not theirs or not ours or comparable(theirs) == comparable(ours):
        return ErrorUnits()
    if squared := factor_between(theirs, ours, power=2):
        return ErrorUnits(math.sqrt(squared))
    if factor := factor_between(theirs, ours):
        return ErrorUnits(factor)
    raise _unlike(variance, data)


def _units(variable: RawVariable) -> str:
    units = variable.attrs.get("units")
    return "" if units is None else str(units).strip("\0 \t\n")[:100]


def _says(pattern: re.Pattern[str], variable: RawVariable) -> bool:
    texts = (variable.name.lower(), *map(variable.text, ("long_name", "standard_name", "units")))
    return any(pattern.search(text[:500]) for text in texts)


def _unlike(error: RawVariable, data: RawVariable) -> BadFile:
    return BadFile(
        f"has {error.name} in units of {_units(error)!r}, which cannot be converted to the "
        f"{_units(data)!r} of {data.name}",
        "choose another error variable, or correct its units",
    )
