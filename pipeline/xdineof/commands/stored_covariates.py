"""The covariates that a store was fitted with."""

import contextlib

from xdineof.errors import InputError
from xdineof.output import stored_model
from xdineof.output.observations import StoredVariable
from xdineof.output.result import Result
from xdineof.settings import Settings
from xdineof.stages import covariate_inputs


def taken_by(result: Result) -> covariate_inputs.ByVariable:
    """Nothing if the model is damaged, since a refit is the remedy for that."""
    if any(result.settings.variable(name).covariate for name in result.names):
        with contextlib.suppress(InputError):
            return {own.name: own.covariates for own in stored_model.read(result).variables}
    return {}


def returned(result: Result, settings: Settings) -> str | None:
    """The reason to refit, if a covariate that the last refit lacked is there again."""
    for name, models in taken_by(result).items():
        for old, reference in zip(models, settings.variable(name).covariate, strict=False):
            if old.missing:
                series = StoredVariable.of(result, name).series
                with contextlib.suppress(InputError):
                    covariate_inputs.examine(series, settings, reference, old.name, old)
                    return f"the covariate {old.name} is back"
    return None
