"""Fit a store anew, on the observations that it holds and on any inputs."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xdineof.commands import pipeline, session, stored_settings
from xdineof.commands.fill import NETCDF_SUFFIXES, deliver
from xdineof.commands.session import Report
from xdineof.commands.update import arrivals
from xdineof.commands.update.changes import is_numbered
from xdineof.conventions.references import EOF_KEYWORDS, file_of
from xdineof.errors import InputError
from xdineof.execution.progress import Stages
from xdineof.methods import schema
from xdineof.output import cf
from xdineof.output.observations import StoredVariable
from xdineof.output.result import Result
from xdineof.output.splicing import positions, snapped, splice
from xdineof.reading import Series, open_series
from xdineof.reading.formats.discovery import discover
from xdineof.reading.grid.alignment import locate
from xdineof.reading.opening import with_domain
from xdineof.settings import ARRAY, GivenArray, Reading, Settings
from xdineof.storage.locations import Location

log = logging.getLogger(__name__)

_APPLIED_WHILE_READING = ("missing_value", "duplicate_times", "min_quality", "sses_bias")


def refit(inputs: Sequence[str], target: Location, settings: Settings, stages: Stages) -> Report:
    report = Report(str(target), "refitted", stage_seconds=stages.seconds)
    with stages.stage("open"):
        opened = open_series(inputs, settings)
    protected = [*session.sources_of(opened), *map(str, session.references(settings))]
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


def refit_stored(output: str, changes: Settings, stages: Stages) -> Report:
    """A refit with no inputs. What is set in `changes` replaces the store's own settings."""
    stored_settings.refuse_fixed(changes)
    target = Location.parse(output, changes.storage_options)
    if target.name.lower().endswith(NETCDF_SUFFIXES):
        raise InputError(
            f"{target} is a NetCDF output, which keeps no observations to refit; fill the input "
            "files anew"
        )
    report = Report(str(target), "refitted", stage_seconds=stages.seconds)
    session.settle(target, changes)
    Result.open(target)  # A wrong name is refused before it gets a work folder.
    with session.workspace(target, "overwrite", [], changes) as place:
        with stages.stage("open"):
            result = Result.open(place.output)
            settings = stored_settings.overridden(result.settings, changes)
            _require_references(result, settings)
            held = _held(result, settings, changes)
        pipeline.check(held, settings)
        with session.running(place, held, settings, stages, result.location) as started:
            if started:
                started[0].cluster.check_visible([str(result.location / "zarr.json")], [])
                kept = {"inputs": result.attrs["inputs"]}
                report.details = deliver(*started, held, place, kept=kept)
    return report


def _held(result: Result, settings: Settings, changes: Settings) -> list[Series]:
    """The store's observations. Only `changes` crop them: updates go past a stored `end`."""
    found = []
    for name, prepared in zip(result.names, schema.read(result).variables, strict=True):
        series, options = StoredVariable.of(result, name).series, settings.variable(name)
        images = np.flatnonzero(in_period(series, changes))
        if not len(images):
            raise InputError(f"the store has no image of {name} from --start to --end; widen them")
        if dropped := len(series.time) - len(images):
            log.warning("Dropping %d images of %s, which lie outside the period", dropped, name)
            series = splice(series, series.time.days[images], (series, images))
        if "mask" in changes.model_fields_set:
            series = with_domain(series, options, settings)
        elif options.mask is not None:
            # The store knows its domain, wherever the mask's file is now.
            series = replace(series, domain=prepared.gap_flags[0] != cf.LAND)
        found.append(series)
    return found


def _require_references(result: Result, settings: Settings) -> None:
    """Refuse at once a refit that needs a file or an array which is gone."""
    needed = []
    for options in map(settings.variable, result.names):
        for key, other in (("validation", "clouds"), ("climatology", "fit")):
            value = getattr(options, key)
            if value == ARRAY and not isinstance(value, GivenArray):
                raise InputError(
                    f"the {key} of {options.name} was a DataArray, which the store does not keep; "
                    f"give it again, or give --{key} {other}"
                )
            needed.append((key, other, file_of(value)))
    if settings.eofs not in EOF_KEYWORDS:
        needed.append(("eofs", "dineof", settings.eofs))
    for key, other, path in needed:
        try:
            if path:
                discover([path], settings.storage_options)
        except InputError as error:
            raise InputError(
                f"the refit needs the file of --{key}: {error}. Name its new place with --{key}, "
                f"or give --{key} {other}"
            ) from None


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
