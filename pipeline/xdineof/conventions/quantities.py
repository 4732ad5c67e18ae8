"""What a variable's name and attributes say about the values that it can take."""

import re
from collections.abc import Mapping
from math import inf
from typing import Any

from xdineof.conventions.attributes import text_of
from xdineof.conventions.units import TO_KELVIN, ZERO_CELSIUS, comparable, temperature_unit

SEA_FREEZES, LAKE_FREEZES = -1.8, 0.0
"""In degrees Celsius. SST analyses give the first to water under ice."""

# The patterns are of words in lower case, with single spaces between them.
_SIGNED = (
    r"diff(erence)?s?|bias(?! correct| adjust)|change|tendency|trend|gradient|residuals?|increment"
    r"|(?<!precipitation )flux|departure|deviation|minus|error|uncertainty|ssta|standardi[sz]ed"
    r"|(?<!not )log\d*|logarithm|ln|eastward|northward|zonal|meridional|component"
)
_LAKE = r"lswt|(lake|river)( surface)?( water)?( skin)? temperature"
_SEA = r"sst\d*|(sea surface|water)( \w+)? temperature"
_INDEX = r"nd[vws]i|normali[sz]ed difference \w+ index"
_FRACTION = (
    r"(area|ice|cloud|snow|volume|mass|cover) fraction|fraction of|albedo|f?apar|sic|siconc"
    r"|(ice|seaice|cloud|snow) (conc|concentration|cover)"
)
_AMOUNT = (
    r"concentration|chl|chla|chlor|chlorophyll|salinity|sss|turbidity|suspended|spm|tsm"
    r"|wind speed|wave (significant )?height|thickness|optical depth|aod|leaf area index|lai"
    r"|precipitation|precip|prcp|rain(fall| rate)?|snow(fall| depth| water equivalent)|swe"
    r"|attenuation coefficient|kd ?490|wspd|windspeed|swh|vhm0|biomass|poc|par|soil moisture"
)
_COMES_AND_GOES = r"precip\w*|prcp|tp|pr|rain\w*|snow\w*|swe|(sea)?ice|aice|cover|runoff|flood\w*"
_PER_VOLUME = r"[mun]?(g|mol)(m-3|l-1)|[mun]molkg-1"


def is_anomaly(name: str, attrs: Mapping[str, Any]) -> bool:
    words = f"{name.lower()} {text_of(attrs, 'standard_name')} {text_of(attrs, 'long_name')}"
    return "anom" in words or "difference" in text_of(attrs, "units_metadata")


def _says(pattern: str, name: str, attrs: Mapping[str, Any]) -> bool:
    """Whether a name of the variable has these words. A standard name outranks the others."""
    standard = text_of(attrs, "standard_name")
    names = [name.lower(), text_of(attrs, "long_name")]
    names = [standard, *names] if pattern == _SIGNED or not standard else [standard]
    return any(re.search(rf"\b({pattern})\b", re.sub(r"[\W_]+", " ", n[:500])) for n in names)


def freezing_point(name: str, attrs: Mapping[str, Any]) -> float | None:
    """In the variable's units, if it is the temperature of water."""
    unit = temperature_unit(attrs)
    if not unit or is_anomaly(name, attrs) or _says(_SIGNED, name, attrs):
        return None
    factor, offset = TO_KELVIN[unit]
    for water, celsius in ((_LAKE, LAKE_FREEZES), (_SEA, SEA_FREEZES)):
        if _says(water, name, attrs):
            return round((celsius + ZERO_CELSIUS - offset) / factor, 6)
    return None


def possible_range(name: str, attrs: Mapping[str, Any]) -> tuple[float, float]:
    """Of a fraction, a normalised difference, or an amount such as a concentration."""
    units = comparable(text_of(attrs, "units")[:100])
    if is_anomaly(name, attrs) or "log" in units:
        return -inf, inf
    if _says(_INDEX, name, attrs):
        return -1.0, 1.0
    if _says(_SIGNED, name, attrs):
        return -inf, inf
    if _says(_FRACTION, name, attrs) or text_of(attrs, "units") == "fraction":
        return 0.0, {"": 1.0, "1": 1.0, "%": 100.0, "percent": 100.0}.get(units, inf)
    if _says(_AMOUNT, name, attrs) or re.fullmatch(_PER_VOLUME, units):
        return 0.0, inf
    return -inf, inf


def may_be_absent(name: str, attrs: Mapping[str, Any]) -> bool:
    """Whether it comes and goes, as ice, snow and rain do, so that zeros and onsets are real."""
    return _says(_FRACTION, name, attrs) or _says(_COMES_AND_GOES, name, attrs)
