"""Fill a trial with each method and each baseline, and write what was asked for."""

import logging
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from math import prod

import numpy as np
import xarray as xr

from xdineof.commands import pipeline, session
from xdineof.commands.compare import forms, scoring
from xdineof.commands.compare.scoring import Attempt
from xdineof.commands.compare.trial import Trial, hide, part_of
from xdineof.commands.inputs import Inputs, files_behind, open_inputs
from xdineof.errors import InputError
from xdineof.execution.progress import Stages
from xdineof.methods import METHODS
from xdineof.output.dataset import lazy_layers
from xdineof.output.variables import ERROR
from xdineof.reading import Series, account
from xdineof.settings import Settings
from xdineof.storage import guard, side_outputs
from xdineof.storage.locations import Location
from xdineof_tasks import baselines

log = logging.getLogger(__name__)

DAYS_FOR_SEASONS = 730
"""In a shorter record, the climatology is each pixel's one mean."""
_OF_FILLS = {"max_gap": None, "max_error": None, "validation": "clouds"}
"""Every method must give a value at every hidden cell, and sets its own points aside."""


def compare(
    inputs: Inputs, methods: Sequence[str], outputs: Sequence[str], settings: Settings
) -> xr.Dataset:
    known = [*METHODS, *scoring.BASELINES]
    if unknown := [name for name in methods if name not in known]:
        raise InputError(f"there is no method {unknown[0]!r}; choose from {', '.join(known)}")
    opened = open_inputs(inputs, settings)
    targets = [Location.parse(output, settings.storage_options) for output in outputs]
    protected = [
        *session.sources_of(opened),
        *files_behind(inputs),
        *map(str, session.references(settings)),
    ]
    for target in targets:
        foreign = side_outputs.unless(forms.form_of(target).recognise)
        side_outputs.require_free(target, protected, foreign, settings.overwrite)
    part = part_of(opened)
    with _only_errors():
        pipeline.check(part, settings.model_copy(update={"method": "auto", "eofs": "dineof"}))
    described = _describe(opened, part)
    log.info("Comparing on %s", described)
    trials = hide(part, settings, Stages())
    attempts = {}
    for method in [name for name in dict.fromkeys(methods or METHODS) if name in METHODS]:
        try:
            attempts[method] = _filled(trials, _for_method(settings, method))
            log.info("Filled with %s in %.1f s", method, attempts[method][0].seconds)
        except InputError as error:
            if methods:
                raise
            log.warning("Leaving out %s: %s", method, error)
    attempts |= {name: [_baseline(trial, name) for trial in trials] for name in scoring.BASELINES}
    each = [
        scoring.score(trial, {method: of_method[number] for method, of_method in attempts.items()})
        for number, trial in enumerate(trials)
    ]
    comparison = (
        each[0] if len(each) == 1 else xr.concat(each, "variable", coords=["units", "baseline"])
    )
    comparison.attrs = {"source": forms.SOURCE, "compared_on": described}
    for target in targets:
        data = forms.form_of(target).render(comparison, trials)
        with guard.explained(target):
            target.write_bytes(data)
    return comparison


def _describe(opened: Sequence[Series], part: Sequence[Series]) -> str:
    share = sum(prod(series.shape) for series in part) / sum(
        prod(series.shape) for series in opened
    )
    extent = "the whole record" if share == 1 else f"a part, {100 * share:.2g}% of the record"
    time = part[0].time
    period = f"{len(time):,} images from {time.label(0)} to {time.label(len(time) - 1)}"
    return f"{extent}: {period}, on {account.of_grid(part[0].grid)}"


def _for_method(settings: Settings, method: str) -> Settings:
    variables = tuple(variable.model_copy(update=_OF_FILLS) for variable in settings.variables)
    changes = _OF_FILLS | {"method": method, "variables": variables}
    if "eofs" not in METHODS[method].heeded_settings:
        changes["eofs"] = "dineof"
    return settings.model_copy(update=changes)


@contextmanager
def _only_errors() -> Iterator[None]:
    """Silence warnings, which every method's fill would otherwise repeat for the same input."""
    logger = logging.getLogger("xdineof")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)


def _filled(trials: Sequence[Trial], settings: Settings) -> list[Attempt]:
    start, inputs, fills = time.perf_counter(), [trial.series for trial in trials], []
    with _only_errors(), session.without_output(inputs, settings, Stages()) as (job, plan):
        pipeline.check(inputs, settings)
        for trial, part in zip(trials, pipeline.analyse(job, inputs, plan).parts, strict=True):
            layers, name, grid = lazy_layers(part), trial.series.name, trial.series.grid
            wanted = xr.Dataset({"value": layers[name], "error": layers[ERROR.path(name)]})
            (cubes,) = job.runner.compute([wanted])
            order = np.argsort(part.frame.orientation.axes)
            values, errors = (
                cube.values.transpose(order).reshape(trial.hidden.shape)[:, grid.rows][
                    ..., grid.columns
                ][trial.hidden]
                for cube in (cubes["value"], cubes["error"])
            )
            expected = np.hypot(errors, cubes["error"].attrs["noise_std"])
            fills.append((np.log10(values) if trial.log else values, expected))
    seconds = time.perf_counter() - start
    return [Attempt(values, expected, seconds) for values, expected in fills]


def _baseline(trial: Trial, name: str) -> Attempt:
    start, axis = time.perf_counter(), trial.series.time
    if name == "linear":
        filled = baselines.linear(trial.given, axis.days)
    else:
        has_seasons = axis.calendar and np.ptp(axis.days) >= DAYS_FOR_SEASONS
        filled = baselines.climatology(trial.given, axis.year_phase() if has_seasons else None)
    return Attempt(filled[trial.hidden], np.nan, time.perf_counter() - start)
