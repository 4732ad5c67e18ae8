"""Average a result over a selection, and write the series where it may go."""

import contextlib
from collections.abc import Sequence

from xdineof.averaging import forms
from xdineof.averaging.regional import regional_mean
from xdineof.averaging.selection import Selection
from xdineof.errors import InputError
from xdineof.settings import Execution
from xdineof.storage import guard
from xdineof.storage.locations import Location
from xdineof.storage.retry import retrying
from xdineof.store.result import Result
from xdineof.validating.filled import Filled


def average(
    store: str,
    names: Sequence[str],
    selection: Selection,
    outputs: Sequence[str],
    overwrite: bool,
    settings: Execution,
) -> list[forms.Mean]:
    options = settings.storage_options
    result = Result.open(Location.parse(store, options))
    runs = [Filled.open(result, name) for name in dict.fromkeys(names or result.names)]
    targets = [Location.parse(output, options) for output in outputs]
    for target in targets:
        with guard.explained(target):
            _require_free(target, result, selection, overwrite)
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
    for target in targets:
        data = _form(target).render(means, str(selection))
        with guard.explained(target):
            target.write_bytes(data)
    return means


def _form(target: Location) -> forms.Form:
    _, dot, suffix = target.name.lower().rpartition(".")
    if not dot or suffix not in forms.FORMS:
        raise InputError(f"{target} names no known form; end it in .csv, .nc or .png")
    return forms.FORMS[suffix]


def _require_free(target: Location, result: Result, selection: Selection, overwrite: bool) -> None:
    form = _form(target)
    guard.require_writable_kind(target)
    place, settings = guard.resolved(target), result.settings
    named = [(v.mask, v.validation, v.climatology) for v in (settings, *settings.variables)]
    references = [
        text for own in (*named, [selection.mask]) for text in own if text and "#" in text
    ]
    guard.require_no_input_in([place], [*result.parsed("inputs"), *references])
    if guard.contains(guard.resolved(result.location), place) or _in_a_store(place):
        raise InputError(f"{target} lies inside a Zarr store; give -o a place outside it")
    kind = target.kind()
    if kind == "directory":
        raise InputError(f"{target} is a folder; give -o the name of a file")
    if kind and not overwrite:
        with retrying(target.fs.open, target.path, "rb") as file:
            if not form.recognise(file):
                raise InputError(
                    f"{target} exists and is not a series from xdineof average; pass --overwrite "
                    "to replace it, or give another -o"
                )


def _in_a_store(place: Location) -> bool:
    while "/" in str(place).rpartition("://")[2].strip("/"):
        place = place.parent
        # Credentials may reach the output's folder, but not those above it.
        with contextlib.suppress(PermissionError):
            if any((place / name).exists() for name in (guard.METADATA, ".zgroup")):
                return True
    return False
