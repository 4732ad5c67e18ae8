"""Average a result over a selection, and write the series where it may go."""

from typing import Annotated

from pydantic import BeforeValidator

from xdineof.commands.average import forms
from xdineof.commands.average.regional import regional_mean
from xdineof.commands.average.selection import Selection
from xdineof.commands.keywords import listed
from xdineof.conventions.references import named_files
from xdineof.errors import InputError
from xdineof.output.filled import Filled
from xdineof.output.result import Result
from xdineof.settings import Execution, Place, TextOrArray
from xdineof.storage import guard, side_outputs
from xdineof.storage.locations import Location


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
    runs = [Filled.open(result, name) for name in dict.fromkeys(settings.var or result.names)]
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
        )
        for run, own in zip(runs, weights, strict=True)
    ]
    result.require_unchanged()
    for target in targets:
        data = _form(target).render(means, str(selection))
        with guard.explained(target):
            target.write_bytes(data)
    return means, str(selection)


def _form(target: Location) -> forms.Form:
    _, dot, suffix = target.name.lower().rpartition(".")
    if not dot or suffix not in forms.FORMS:
        raise InputError(f"{target} names no known form; end it in .csv, .nc or .png")
    return forms.FORMS[suffix]


def _inputs(result: Result, selection: Selection) -> list[str]:
    """Every file that the fill or the selection read."""
    return [*result.parsed("inputs"), *named_files(result.settings), *selection.files]
