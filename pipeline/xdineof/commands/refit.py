"""Fit a store anew, on the observations that it holds and on any inputs."""

import logging
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from xdineof.commands import pipeline, session, stored_settings
from xdineof.commands.fill import deliver
from xdineof.commands.retention import likeness, rule
from xdineof.commands.retention.overlap import Overlap
from xdineof.commands.retention.period import in_period
from xdineof.commands.session import Report
from xdineof.commands.update.changes import Changes
from xdineof.conventions import flag_values
from xdineof.conventions.references import EOF_KEYWORDS, file_of
from xdineof.cubes.plan import Layout
from xdineof.errors import InputError
from xdineof.execution.job import Job
from xdineof.execution.progress import Stages
from xdineof.output import stored_model
from xdineof.output.canonical import Canonical
from xdineof.output.observations import StoredVariable
from xdineof.output.result import Result
from xdineof.output.splicing import snapped, splice
from xdineof.reading import Series, compatibility, open_series
from xdineof.reading.formats.discovery import discover
from xdineof.reading.opening import with_domain
from xdineof.settings import ARRAY, GivenArray, Settings
from xdineof.storage.exports import export_format
from xdineof.storage.locations import Location

log = logging.getLogger(__name__)


def refit(inputs: Sequence[str], target: Location, settings: Settings, stages: Stages) -> Report:
    report = Report(str(target), "refitted", stage_seconds=stages.seconds)
    with stages.stage("open"):
        opened = open_series(inputs, settings)
    protected = [*session.sources_of(opened), *map(str, session.references(settings))]
    with session.workspace(target, "overwrite", protected, settings) as place:
        result = Result.open(place.output)
        for name in sorted(set(result.names) - {series.name for series in opened}):
            named = bool(settings.var or settings.variables)
            why = "the recipe does not name it" if named else "the input no longer has it"
            rule.require_consent(settings, f"the variable {name}", why, asked=named)
        changes = [_lined_up(series, result, settings) for series in opened]
        # Which of two images is taken changes neither the plan nor what a resumed run must match.
        whole = [own.series() if own else new for own, new in zip(changes, opened, strict=True)]
        through = _phase(result, settings)
        planned = pipeline.prepare(whole, settings, through)
        with session.running(place, planned, settings, stages, result.location) as started:
            if started:
                job, plan = started
                job.cluster.check_visible([str(result.location / "zarr.json")], [])
                for index, own in enumerate(changes):
                    if own and len(own.shared()):
                        whole[index] = _judged(job, plan.layouts[index], result, own)
                report.details = deliver(
                    job, plan, pipeline.extended(whole, settings, through), place
                )
    return report


def refit_stored(output: str, changes: Settings, stages: Stages) -> Report:
    """A refit with no inputs. What is set in `changes` replaces the store's own settings."""
    stored_settings.refuse_fixed(changes)
    target = Location.parse(output, changes.storage_options)
    if kind := export_format(target):
        raise InputError(
            f"{target} is a {kind} output, which keeps no observations to refit; fill the input "
            "files anew"
        )
    report = Report(str(target), "refitted", stage_seconds=stages.seconds)
    session.settle(target, changes)
    Result.open(target)  # A wrong name is refused before it gets a work folder.
    with session.workspace(target, "overwrite", [], changes) as place, ExitStack() as stack:
        with stages.stage("open"):
            result = Result.open(place.output)
            stack.enter_context(compatibility.continuing(result.attrs))
            settings = stored_settings.overridden(result.settings, changes)
            _require_references(result, settings)
            held = _held(result, settings, changes)
        held = pipeline.prepare(held, settings, _phase(result, settings))
        with session.running(place, held, settings, stages, result.location) as started:
            if started:
                started[0].cluster.check_visible([str(result.location / "zarr.json")], [])
                kept = {"inputs": result.attrs["inputs"]}
                report.details = deliver(*started, held, place, kept=kept)
    return report


def _held(result: Result, settings: Settings, changes: Settings) -> list[Series]:
    """The store's observations. Only `changes` crop them: updates go past a stored `end`."""
    found = []
    for name, prepared in zip(result.names, stored_model.read(result).variables, strict=True):
        series, options = StoredVariable.of(result, name).series, settings.variable(name)
        images = np.flatnonzero(in_period(series.time, changes))
        if not len(images):
            raise InputError(f"the store has no image of {name} from --start to --end; widen them")
        if len(images) < len(series.time):
            series = splice(series, series.time.days[images], (series, images))
        if "mask" in changes.model_fields_set:
            series = with_domain(series, options, settings)
        elif options.mask is not None:
            # The store knows its domain, wherever the mask's file is now.
            series = replace(series, domain=prepared.gap_flags[0] != flag_values.LAND)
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


def _phase(result: Result, settings: Settings) -> float | None:
    """A time on the store's regular axis, if that stays."""
    if not settings.step or settings.step != result.settings.step:
        return None
    return float(Canonical.of(result, result.names[0]).time.days[0])


def _terms(result: Result, settings: Settings, name: str) -> rule.Terms:
    options, before = settings.variable(name), result.settings.variable(name)
    return rule.Terms(options, before, result.attrs["format_version"], refit=True)


def _judged(job: Job, layout: Layout, result: Result, own: Changes) -> Series:
    """Stamps spare no image the comparison: the input may have what the store never took."""
    return own.compared(job, layout, _terms(result, job.settings, own.name), own.shared()).series()


def _lined_up(new: Series, result: Result, settings: Settings) -> Changes | None:
    """`new` beside the stored images of the period, or None if the store gives it nothing."""
    if new.name not in result.names:
        return None
    stored, terms = StoredVariable.of(result, new.name), _terms(result, settings, new.name)
    old, options = stored.series, terms.options
    given = snapped(new.time, old.time.days)
    held = old.time.days[in_period(old.time, options, terms.before)]
    only = np.setdiff1d(held, given)
    what = f"{len(only)} images of {new.name} that are no longer among the inputs"
    asked = options.bbox != terms.before.bbox or "level" in terms.changed

    overlap, moved = Overlap.of(old, new, options.bbox), likeness.other_grid(new, old)
    fault = likeness.other_meaning(new, old) or (None if overlap and overlap.keeps_box else moved)
    if len(only) and likeness.is_numbered(new):
        fault = fault or "has no dates to place them by"
    if fault or not overlap:
        if len(held):
            everything = what if len(only) else f"the {len(held)} stored images of {new.name}"
            rule.require_consent(settings, everything, f"the input {fault}", asked or not len(only))
        return None
    if len(only) and not overlap.covered:
        rule.require_consent(settings, what, f"the input {moved}", asked)
        only = only[:0]
    if len(only) and "date_pattern" in terms.changed:
        # They cannot be told from the input's images under their former dates.
        what = f"{len(only)} images of {new.name} at times that the input no longer has"
        rule.require_consent(settings, what, "date_pattern changed")
        only = only[:0]
    if len(only):
        log.info("Taking %s from the store", what)
        if terms.changed:
            log.warning("The change of %s does not reach the %s", " and ".join(terms.changed), what)

    # On its own grid, a store keeps its layout, and the masks of the images that only it has.
    like = new
    if not moved:
        like = replace(new, dims=old.dims, grid=old.grid, time=replace(new.time, dim=old.time.dim))
        if new.changing_mask:
            like = replace(like, changing_mask=new.changing_mask.before(old.changing_mask))
    old = overlap.on_new_grid(old, like.grid)
    like = replace(
        like, dtype=np.result_type(old.dtype, new.dtype), errors=old.errors or new.errors
    )
    old = splice(like, old.time.days, (old, np.arange(len(old.time))))
    return Changes.at(np.union1d(only, given), replace(stored, series=old), new, given)
