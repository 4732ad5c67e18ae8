"""Fit a store anew, on the inputs and on the images that only the store still has."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xdineof.commands import pipeline, session
from xdineof.commands.fill import deliver
from xdineof.commands.session import Report
from xdineof.commands.update import arrivals
from xdineof.commands.update.changes import is_numbered
from xdineof.errors import InputError
from xdineof.execution.progress import Stages
from xdineof.output.observations import StoredVariable
from xdineof.output.result import Result
from xdineof.output.splicing import positions, snapped, splice
from xdineof.reading import Series, open_series
from xdineof.reading.grid.alignment import locate
from xdineof.settings import Reading, Settings
from xdineof.storage.locations import Location

log = logging.getLogger(__name__)

_APPLIED_WHILE_READING = ("missing_value", "duplicate_times", "min_quality", "sses_bias")


def refit(inputs: Sequence[str], target: Location, settings: Settings, stages: Stages) -> Report:
    report = Report(str(target), "refitted", stage_seconds=stages.seconds)
    with stages.stage("open"):
        opened = open_series(inputs, settings)
    protected = [*session.sources_of(opened), *map(str, session.references(opened, settings))]
    with session.workspace(target, "overwrite", protected, settings) as place:
        result = Result.open(place.output)
        for name in sorted(set(result.names) - {series.name for series in opened}):
            _drop(result, settings, f"the variable {name}", "the recipe does not name it")
        whole = [_completed(s, result, settings) if s.name in result.names else s for s in opened]
        pipeline.check(whole, settings)
        with session.running(place, whole, settings, stages) as started:
            if started:
                report.details = deliver(*started, whole, place)
    return report


def in_period(series: Series, options: Reading) -> np.ndarray:
    time = series.time
    first = time.day_of(options.start) if options.start else -np.inf
    last = time.day_of(options.end, end=True) if options.end else np.inf
    return (time.days >= first) & (time.days <= last)


def _drop(result: Result, settings: Settings, what: str, why: str) -> None:
    if not settings.overwrite:
        raise InputError(
            f"a refit of {result.location} would lose {what}: {why}; choose another output, or "
            "set overwrite = true for one run"
        )
    log.warning("Dropping %s: %s", what, why)


def _completed(new: Series, result: Result, settings: Settings) -> Series:
    """`new` with the stored images that it lacks, and in the store's layout if on its grid."""
    stored, options = StoredVariable.of(result, new.name), settings.variable(new.name)
    old = stored.series
    given = snapped(new.time, old.time.days)
    only = np.setdiff1d(old.time.days[in_period(old, options)], given)
    fault, moved = arrivals.other_meaning(new, old), arrivals.other_grid(new, old)
    like = new
    if not (moved or fault):
        time = replace(new.time, dim=old.time.dim)
        like = replace(new, dims=old.dims, grid=old.grid, time=time)
    elif (cells := locate(new.grid, old.grid)) and cells[0] == old.grid.dims:
        old = stored.cut(new.grid, cells[1].rows, cells[1].columns)
    else:
        fault = fault or moved
    if not len(only):
        return like
    if is_numbered(new):
        fault = fault or "has no dates to place them by"
    what = f"{len(only)} images of {new.name} that are no longer among the inputs"
    if fault:
        _drop(result, settings, what, f"the input {fault}")
        return new
    log.info("Taking %s from the store", what)
    before = result.settings.variable(new.name)
    if keys := [k for k in _APPLIED_WHILE_READING if getattr(before, k) != getattr(options, k)]:
        log.warning("The change of %s does not reach the %s", " and ".join(keys), what)
    days = np.union1d(only, given)
    return splice(like, days, (old, positions(old.time.days, days)), (new, positions(given, days)))
