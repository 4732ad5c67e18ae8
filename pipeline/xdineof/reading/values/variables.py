"""Which variables of a file could be the one to fill."""

import re

from xdineof.conventions.roles import role_of
from xdineof.reading.formats.raw import RawDataset, RawVariable
from xdineof.reading.values.meanings import is_flag

GHRSST_SST = ("sea_surface_temperature", "analysed_sst")
_ANCILLARY = re.compile(
    r"(^|_)(\w*mask|flags?|palette|bnds|bounds|vertices|qual(ity)?|qa|qc|qi|err(or)?s?|uncertainty"
    r"|std|stdev|stddev|standard_deviation|rmsd|rmse|bias|variance|covariance|counts?|nobs|num"
    r"|weights?|dtime|sses|zenith|azimuth|dqf|qflag|scl|reliability|cloud_?dist)(_|$)"
)
_MODIFIERS = ("status_flag", "quality_flag", "standard_error", "number_of_observations", "_mask")
_SIDE_CONTENT = ("qualityinformation", "auxiliaryinformation", "referenceinformation")


def gridded(dataset: RawDataset) -> list[RawVariable]:
    """The numeric variables with dimensions that are not coordinates."""
    variables = dataset.variables.values()
    coordinates = {
        name for f in variables for a in ("coordinates", "bounds") for name in f.listed(a)
    }
    return [
        variable
        for variable in variables
        if variable.numeric
        and variable.dims
        and variable.name not in coordinates
        and variable.name not in variable.dims
        and role_of(variable.name, variable.attrs) not in ("latitude", "longitude")
        and " since " not in variable.text("units")
    ]


def candidates(dataset: RawDataset) -> list[str]:
    """The variables left once the obvious ancillaries are set aside."""
    variables = gridded(dataset)
    named = {name for variable in variables for name in variable.listed("ancillary_variables")}
    timed = {
        dim
        for variable in variables
        for dim in variable.dims
        if role_of(dim, dataset.variables[dim].attrs if dim in dataset.variables else {}) == "time"
    }
    standard = [v.name for v in variables if v.text("standard_name") and not _is_ancillary(v)]
    is_ghrsst = {"quality_level", "l2p_flags", "analysis_error"} & set(dataset.variables)
    for keep in (
        lambda variable: not _is_ancillary(variable) and variable.name not in named,
        lambda variable: len(variable.dims) > 1,
        lambda variable: not _is_derived(variable, standard),
        lambda variable: bool(timed & set(variable.dims)),
        lambda variable: variable.text("coverage_content_type") not in _SIDE_CONTENT,
        lambda variable: bool(is_ghrsst) and variable.name in GHRSST_SST,
    ):
        variables = list(filter(keep, variables)) or variables
    return [variable.name for variable in variables]


def has_ancillary_name(name: str) -> bool:
    return bool(_ANCILLARY.search(re.sub(r"\W", "_", name.lower())))


def _is_derived(variable: RawVariable, standard: list[str]) -> bool:
    """As melt_onset_day_cdr_seaice_conc is from cdr_seaice_conc, which has a standard name."""
    return not variable.text("standard_name") and any(
        f"_{name}_" in f"{variable.name}_" for name in standard
    )


def _is_ancillary(variable: RawVariable) -> bool:
    return (
        has_ancillary_name(variable.name)
        or is_flag(variable)
        or variable.text("standard_name").endswith(_MODIFIERS)
    )
