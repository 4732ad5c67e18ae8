"""Which variables of a file could be the one to fill."""

import re

from xdineof.conventions.roles import role_of
from xdineof.reading.formats.raw import RawDataset, RawVariable

GHRSST_SST = ("sea_surface_temperature", "analysed_sst")
_ANCILLARY = re.compile(
    r"(^|_)(\w*mask|flags?|palette|bnds|bounds|vertices|qual(ity)?|qc|qi|err(or)?s?|uncertainty"
    r"|std|stdev|stddev|standard_deviation|rmsd|rmse|bias|variance|covariance|counts?|nobs|num"
    r"|weights?|dtime|sses|zenith|azimuth)(_|$)"
)
_MODIFIERS = ("status_flag", "quality_flag", "standard_error", "number_of_observations", "_mask")
_SIDE_CONTENT = ("qualityinformation", "auxiliaryinformation", "referenceinformation")


def gridded(contents: RawDataset) -> list[RawVariable]:
    """The numeric variables with dimensions that are not coordinates."""
    fields = contents.fields.values()
    coordinates = {name for f in fields for a in ("coordinates", "bounds") for name in f.listed(a)}
    return [
        field
        for field in fields
        if field.numeric
        and field.dims
        and field.name not in coordinates
        and field.name not in field.dims
        and role_of(field.name, field.attrs) not in ("latitude", "longitude")
        and " since " not in field.text("units")
    ]


def candidates(contents: RawDataset) -> list[str]:
    """The variables left once the obvious ancillaries are set aside."""
    fields = gridded(contents)
    named = {name for field in fields for name in field.listed("ancillary_variables")}
    timed = {
        dim
        for field in fields
        for dim in field.dims
        if role_of(dim, contents.fields[dim].attrs if dim in contents.fields else {}) == "time"
    }
    is_ghrsst = {"quality_level", "l2p_flags", "analysis_error"} & set(contents.fields)
    for keep in (
        lambda field: not _is_ancillary(field) and field.name not in named,
        lambda field: len(field.dims) > 1,
        lambda field: bool(timed & set(field.dims)),
        lambda field: field.text("coverage_content_type") not in _SIDE_CONTENT,
        lambda field: bool(is_ghrsst) and field.name in GHRSST_SST,
    ):
        fields = list(filter(keep, fields)) or fields
    return [field.name for field in fields]


def _is_ancillary(field: RawVariable) -> bool:
    return (
        bool(_ANCILLARY.search(field.name.lower()))
        or "flag_meanings" in field.attrs
        or field.text("standard_name").endswith(_MODIFIERS)
    )
