"""The table of a result's variables. Each one's name, type and attributes stand only here."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from xdineof.conventions.attributes import WEIGHED_BY
from xdineof.output import cf

OBSERVATIONS, MODEL = "observations", "model"
"""The groups of a store, beside its root."""
STATE = f"{MODEL}/state"
"""The group that holds the fitted model."""

Attrs = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Description:
    """The facts about one filled variable that decide which arrays it gets, and what they say."""

    name: str
    input_attrs: Attrs
    input_dtype: np.dtype
    log: bool
    noise_std: float
    keeps_observed: bool
    has_input_errors: bool
    has_scales: bool
    has_scale_errors: bool
    masked_meaning: str

    def value_attrs(self) -> Attrs:
        return cf.value_attrs(self.name, self.input_attrs)

    def difference_attrs(self, what: str) -> Attrs:
        return cf.difference_attrs(f"{what} of {self.name}", self.input_attrs, self.log)


@dataclass(frozen=True, eq=False)
class ResultVariable:
    """An array that a result has for each variable that it fills, named by adding a suffix."""

    suffix: str
    group: str = ""

    def name(self, variable: str) -> str:
        return variable + self.suffix

    def path(self, variable: str) -> str:
        """Where it lies in a store."""
        return f"{self.group}/{self.name(variable)}" if self.group else self.name(variable)


def _single_precision(about: Description) -> np.dtype:
    return np.dtype("f4")


@dataclass(frozen=True, eq=False, kw_only=True)
class CubeVariable(ResultVariable):
    """A result variable with a value for every cell and time."""

    attrs: Callable[[Description], Attrs]
    dtype: Callable[[Description], np.dtype] = _single_precision
    is_written: Callable[[Description], bool] = lambda about: True


def _value_attrs(about: Description) -> Attrs:
    linked = f"{ERROR.name(about.name)} {FLAG.name(about.name)}"
    kept = {key: value for key, value in about.value_attrs().items() if key != WEIGHED_BY}
    return kept | {"ancillary_variables": linked}


def _error_attrs(about: Description) -> Attrs:
    attrs = about.difference_attrs("standard deviation of the error")
    attrs["noise_std"] = about.noise_std
    if (standard_name := about.value_attrs().get("standard_name")) and not about.log:
        attrs["standard_name"] = f"{standard_name} standard_error"
    return attrs


def _validation_attrs(about: Description) -> Attrs:
    return {
        "long_name": f"observations of {about.name} that were set aside for validation",
        "flag_values": [0, 1],
        "flag_meanings": "other set_aside",
    }


def _scale(size: str) -> CubeVariable:
    return CubeVariable(
        f"_{size}_scale",
        attrs=lambda about: about.difference_attrs(f"{size} scales"),
        is_written=lambda about: about.has_scales,
    )


def _scale_error(size: str) -> CubeVariable:
    what = f"standard deviation of the error of the {size} scales"
    return CubeVariable(
        f"_{size}_scale_error",
        attrs=lambda about: about.difference_attrs(what),
        is_written=lambda about: about.has_scale_errors,
    )


CUBES = (
    VALUE := CubeVariable(
        "",
        attrs=_value_attrs,
        dtype=lambda about: about.input_dtype if about.keeps_observed else np.dtype("f4"),
    ),
    ERROR := CubeVariable("_error", attrs=_error_attrs),
    FLAG := CubeVariable(
        "_flag",
        attrs=lambda about: cf.flag_attrs(about.name, about.masked_meaning),
        dtype=lambda about: np.dtype("i1"),
    ),
    OBSERVATION := CubeVariable(
        "", OBSERVATIONS, attrs=Description.value_attrs, dtype=lambda about: about.input_dtype
    ),
    VALIDATION := CubeVariable(
        "_validation", OBSERVATIONS, attrs=_validation_attrs, dtype=lambda about: np.dtype("i1")
    ),
    OBSERVATION_ERROR := CubeVariable(
        "_error",
        OBSERVATIONS,
        attrs=lambda about: {"long_name": f"error that came with each observation of {about.name}"},
        dtype=lambda about: about.input_dtype,
        is_written=lambda about: about.has_input_errors,
    ),
    LARGE_SCALE := _scale("large"),
    LARGE_SCALE_ERROR := _scale_error("large"),
    SMALL_SCALE := _scale("small"),
    SMALL_SCALE_ERROR := _scale_error("small"),
)

EOF = ResultVariable("_eof", MODEL)
PREDICTED_MISS = ResultVariable("_predicted_miss", MODEL)
ACTUAL_MISS = ResultVariable("_actual_miss", MODEL)
