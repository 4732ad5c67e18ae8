"""Average a result over a selection, and write the series where it may go."""

import logging
from dataclasses import replace
from typing import Annotated, Any

import xarray as xr
from pydantic import BeforeValidator

from xdineof.commands.average import forms
from xdineof.commands.average.regional import regional_mean
from xdineof.commands.average.selection import Selection
from xdineof.commands.keywords import listed
from xdineof.conventions.references import covariate_files, named_files
from xdineof.errors import InputError
from xdineof.output import levels
from xdineof.output.filled import Filled
from xdineof.output.result import Result
from xdineof.settings import Execution, Place, TextOrArray
from xdineof.storage import guard, side_outputs
from xdineof.storage.locations import Location

log = logging.getLogger(__name__)


class Averaging(Execution):
    var: Annotated[tuple[str, ...], BeforeValidator(listed)] = ()
    bbox: tuple[float, float, float, float] | None = None
    mask: TextOrArray | None = None
    output: Annotated[tuple[Place, ...], BeforeValidator(listed)] = ()
    overwrite: bool = False


def average(store: str, settings: Averaging) -> tuple[list[forms.Mean], str]:
    """The means, and their region in words."""
    options, selection = settings.storage_options, Selection(settings.bbox, settings.mask)
    result = Result.open(Location.parse(store, options))
    names = result.with_levels(settings.var) or result.names
    runs = [Filled.open(result, name) for name in dict.fromkeys(names)]
    runs = [run for run in runs if not _is_dry(run, selection, options)] or runs
    targets = [Location.parse(output, options) for output in settings.output]
    for target in targets:
        foreign = side_outputs.unless(_form(target).recognise)
        side_outputs.require_free(target, _inputs(result, selection), foreign, settings.overwrite)
        if _form(target) is forms.FORMS["png"] and len(runs) > forms.MOST_PANELS:
            raise InputError(f"a plot shows at most {forms.MOST_PANELS} variables; use --var")
    weights = [selection.weights(run.grid, options) for run in runs]
    means = [
        forms.Mean(
            run.name,
            dict(run.array(run.name).attrs),
            run.time,
            *regional_mean(result, run.name, own, settings),
            level=_level(run),
        )
        for run, own in zip(runs, weights, strict=True)
    ]
    result.require_unchanged()
    limits = map(result.settings.variable, result.names)
    if not any(own.max_gap or own.max_error for own in limits):
        means = [replace(mean, coverage=None) for mean in means]
    for mean in means:
        if mean.coverage is not None and (partial := int((mean.coverage < 1).sum())):
            log.warning(
                "%s: %d images have cells that were left empty, and their means and errors are of "
                "the rest only; see the coverage",
                *(mean.name, partial),
            )
    for target in targets:
        data = _form(target).render(means, str(selection))
        with guard.explained(target):
            target.write_bytes(data)
    return means, str(selection)


def _level(run: Filled) -> tuple[levels.Stack, xr.Variable] | None:
    slot = levels.slot_of(run.result.stacks, run.name)
    return (slot.stack, run.grid.coords.variables[slot.stack.dim]) if slot else None


def _is_dry(run: Filled, selection: Selection, options: dict[str, Any]) -> bool:
    """Deep levels may lie below the sea floor, everywhere or in this region."""
    if not _level(run):
        return False
    return run.is_empty_level() or run.is_empty_level(selection.weights(run.grid, options))


def _form(target: Location) -> forms.Form:
    _, dot, suffix = target.name.lower().rpartition(".")
    if not dot or suffix not in forms.FORMS:
        raise InputError(f"{target} names no known form; end it in .csv, .nc or .png")
    return forms.FORMS[suffix]


def _inputs(result: Result, selection: Selection) -> list[str]:
    """Every file that the fill or the selection read."""
    named = [*named_files(result.settings), *covariate_files(result.settings)]
    return [*result.parsed("inputs"), *named, *selection.files]
