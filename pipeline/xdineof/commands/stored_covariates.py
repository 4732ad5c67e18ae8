"""The covariates that a store was fitted with."""

import contextlib

from xdineof.errors import InputError
from xdineof.methods import covariates, schema
from xdineof.output.observations import StoredVariable
from xdineof.output.result import Result
from xdineof.settings import Settings


def taken_by(result: Result) -> covariates.ByVariable:
    """Nothing if the model is damaged, since a refit is the remedy for that."""
    if any(result.settings.variable(name).covariate for name in result.names):
        with contextlib.suppress(InputError):
            return {own.name: own.covariates for own in schema.read(result).variables}
    return {}


def returned(result: Result, settings: Settings) -> str | None:
    """The reason to refit, if a covariate that the last refit lacked is there again."""
    for name, models in taken_by(result).items():
        for old, reference in zip(models, settings.variable(name).covariate, strict=False):
            if old.missing:
                series = StoredVariable.of(result, name).series
                with contextlib.suppress(InputError):
                    covariates.examine(series, settings, reference, old.name, old)
                    return f"the covariate {old.name} is back"
    return None
