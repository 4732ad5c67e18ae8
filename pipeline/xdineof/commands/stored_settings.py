"""The settings of a refit: a store's own, with those that the user changed."""

from xdineof.errors import InputError
from xdineof.settings import Settings, Variable

FIXED = (
    *("var", "variables", "level", "bbox", "missing_value", "duplicate_times", "skip_bad_files"),
    *("min_quality", "sses_bias", "sses_error", "error_var", "variance_var", "count_var", "ghrsst"),
    *("date_pattern", "keep_where", "scale_factor", "add_offset"),
)
"""These act while files are read or written, so a store's observations are past their reach."""
NONE = "none"
"""A flag cannot be given as None."""


def refuse_fixed(changes: Settings) -> None:
    for key in FIXED:
        if key in changes.model_fields_set:
            raise InputError(
                f"--{key.replace('_', '-')} does not apply to a refit, which takes the "
                "observations as the store holds them; leave it out, or fill the input files anew"
            )


def covariates_at(variable: Variable, given: tuple[str, ...]) -> tuple[str, ...]:
    """For an update: the store's covariates, or the same ones as they are `given` anew."""
    if given and variable.covariate and len(given) != len(variable.covariate):
        raise InputError(
            f"{variable.name} was fitted with {len(variable.covariate)} covariates, and "
            f"{len(given)} were given; give them all in the same order, or refit the store"
        )
    return given if given and variable.covariate else variable.covariate


def overridden(stored: Settings, changes: Settings) -> Settings:
    """What is set in `changes` holds for every variable, and displaces what would undo it."""
    from xdineof.methods import METHODS  # The command line's help loads no numerical library.

    given = {key: getattr(changes, key) for key in changes.model_fields_set}
    if given.get("mask") == NONE:
        given["mask"] = None
    if given.get("covariate") == (NONE,):
        given["covariate"] = ()
    displaced: dict[str, object] = {}
    if "max_modes" in given:
        displaced["modes"] = None
    if "eofs" not in METHODS[given.get("method", stored.method)].heeded_settings:
        displaced["eofs"] = "dineof"
    variables = tuple(
        own.model_copy(update={key: given[key] for key in own.model_fields_set & set(given)})
        for own in stored.variables
    )
    return stored.model_copy(update=displaced | given | {"variables": variables})
