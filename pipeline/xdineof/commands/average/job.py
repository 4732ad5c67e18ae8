"""Average a result over a selection, and write the series where it may go."""

import logging
from dataclasses import replace
from math import prod
from typing import Annotated, Any

import numpy as np
import xarray as xr
from dask.utils import format_bytes
from pydantic import BeforeValidator, Field

from xdineof.commands.average import forms
from xdineof.commands.average.periods import Periods
from xdineof.commands.average.selection import Selection
from xdineof.commands.average.sums import Averager
from xdineof.commands.ensemble.cutouts import Cutout
from xdineof.commands.ensemble.stored_fills import Drawable, cluster_for, drawables, settings_for
from xdineof.commands.keywords import listed
from xdineof.conventions.references import covariate_files, named_files
from xdineof.errors import InputError
from xdineof.execution.job import Job
from xdineof.execution.progress import Stages
from xdineof.output import cf, levels
from xdineof.output.filled import Filled
from xdineof.output.result import Result
from xdineof.settings import Execution, Place, TextOrArray
from xdineof.storage import guard, side_outputs
from xdineof.storage.locations import Location

log = logging.getLogger(__name__)

MOST_MAP_BYTES = 2_000_000_000
"""Maps are put together in memory, where each cell takes about `BYTES_PER_MAP_CELL`."""
BYTES_PER_MAP_CELL = 12


class Averaging(Execution):
    var: Annotated[tuple[str, ...], BeforeValidator(listed)] = ()
    bbox: tuple[float, float, float, float] | None = None
    mask: TextOrArray | None = None
    output: Annotated[tuple[Place, ...], BeforeValidator(listed)] = ()
    overwrite: bool = False
    period: str | None = None
    maps: bool = False
    members: int | None = Field(default=None, ge=2, le=1000)


def average(store: str, settings: Averaging, stages: Stages) -> tuple[list[forms.Mean], str]:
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
        if settings.maps and _form(target) is not forms.FORMS["nc"]:
            raise InputError(f"maps are written as NetCDF; end the name {target} in .nc")
    weights = [selection.weights(run.grid, options) for run in runs]
    periods = [
        Periods.of(run.time, settings.period or ("all" if settings.maps else None)) for run in runs
    ]
    parts = [Cutout.of(run, settings.bbox) if settings.maps else None for run in runs]
    _require_room(periods, parts)
    with cluster_for(result, settings) as cluster:
        job = Job(settings_for(result, settings), cluster, stages)
        every = zip(
            drawables(job, result, [run.name for run in runs]), weights, periods, parts, strict=True
        )
        with job.stage("average"):
            means = [_mean(job, *each, settings.members) for each in every]
    result.require_unchanged()
    if not result.has_model:
        log.warning(
            "The means have no errors, since a Dataset loses its model when it is saved, cut or "
            "changed; give it as `fill` returned it, or fill with output="
        )
        means = [replace(mean, errors=np.full_like(mean.errors, np.nan)) for mean in means]
    limits = map(result.settings.variable, result.names)
    if not any(own.max_gap or own.max_error for own in limits):
        means = [replace(mean, coverage=None) for mean in means]
    for mean in means:
        if mean.coverage is not None and (partial := int(mean.is_partial().sum())):
            log.warning(
                "%s: %d %s have cells that were left empty, and their means and errors are of "
                "the rest only; see the coverage",
                *(mean.name, partial, "images" if mean.periods.ends is None else "periods"),
            )
    for target in targets:
        data = _form(target).render(means, str(selection))
        with guard.explained(target):
            target.write_bytes(data)
    return means, str(selection)


def _require_room(periods: list[Periods], parts: list[Cutout | None]) -> None:
    pairs = zip(periods, parts, strict=True)
    size = BYTES_PER_MAP_CELL * sum(
        len(each) * prod(part.shape[1:]) for each, part in pairs if part
    )
    if size > MOST_MAP_BYTES:
        raise InputError(
            f"these maps would take {format_bytes(size)}, and the limit is "
            f"{format_bytes(MOST_MAP_BYTES)}; choose a --bbox, a longer --period or one --var"
        )


def _mean(
    job: Job,
    drawable: Drawable,
    weights: np.ndarray,
    periods: Periods,
    part: Cutout | None,
    members: int | None,
) -> forms.Mean:
    """Average over the region, or at every cell of a `part`."""
    run, averager = drawable.variable, Averager(job, drawable, weights, members)
    averages = averager.at_every_cell(periods, part) if part else averager.over_region(periods)
    mean = forms.Mean(
        run.name, dict(run.array(run.name).attrs), periods, *averages, _level(run), run.log
    )
    if not part:
        return mean
    grid = cf.grid_coordinates(run.grid).isel(part.indexers(run), missing_dims="ignore")
    grid = grid.drop_vars([mean.level[0].dim] if mean.level else [])
    return replace(mean, grid=grid, grid_dims=run.grid.dims)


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
