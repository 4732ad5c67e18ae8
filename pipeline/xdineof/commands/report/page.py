"""Gather what the report shows, and set it in the page's template."""

import base64
import hashlib
import json
from collections.abc import Iterator
from dataclasses import replace
from importlib.resources import files
from itertools import islice
from math import prod
from typing import Any

import jinja2
import numpy as np
import xarray as xr

from xdineof.commands.average.periods import Periods
from xdineof.commands.average.sums import Averager, Averages
from xdineof.commands.display import gain_in_words
from xdineof.commands.ensemble.stored_fills import cluster_for, drawables, settings_for
from xdineof.commands.merge.store import MergedStore
from xdineof.commands.report import charts, colours, sources
from xdineof.commands.report.canvas import canvas_for
from xdineof.commands.report.explorer import explorer, vector_pairs
from xdineof.commands.report.maps import Mapper
from xdineof.cubes.time_axis import OutputAxis
from xdineof.execution.job import Job
from xdineof.execution.progress import Stages
from xdineof.output.canonical import Canonical, stored_time
from xdineof.output.observations import with_image_days
from xdineof.output.result import Result
from xdineof.output.variables import ACTUAL_MISS, EOF, ERROR, MODEL, PREDICTED_MISS
from xdineof.settings import Execution, Settings
from xdineof.version import __version__

SIGNATURE = '<meta name="generator" content="xdineof report">'
SCRIPTS = ("unpacking.js", "maps.js", "series.js", "explorer.js")
LEADING_MODES = 3
BAND_MEMBERS, BAND_CELLS = 10, 100_000_000
"""The band of the mean comes from so many members, in a record of at most so many cells."""
LONGEST_TEXT, MOST_ROWS = 300, 400


def _domain_means(result: Result, names: list[str], settings: Execution) -> list[Averages]:
    with cluster_for(result, settings) as cluster:
        job, means = Job(settings_for(result, settings), cluster, Stages()), []
        for drawable in drawables(job, result, names):
            variable = drawable.variable
            if prod(variable.shape) > BAND_CELLS:
                drawable = replace(drawable, simulator=None)
            averager = Averager(job, drawable, variable.grid.areas(), BAND_MEMBERS)
            means.append(averager.over_region(Periods.of(variable.time, None)))
    return means


def render(result: Result, names: list[str], settings: Execution) -> str:
    means = _domain_means(result, names, settings)
    variables = [Canonical.of(result, name) for name in names]
    pairs = vector_pairs(variables)
    with charts.styled():
        sections = [
            _section(variable, len(names), mean, pairs.get(variable.name))
            for variable, mean in zip(variables, means, strict=True)
        ]
    defaults = Settings.parse({}).recorded()
    return _page(
        result,
        sources.merge_behind(result, settings),
        sections=sections,
        left_out=[name for name in result.names if name not in names],
        method=result.parsed("settings")["method"],
        settings={k: v for k, v in result.parsed("settings").items() if v != defaults.get(k)},
        choices=dict(islice(_leaves(result.parsed("choices")), MOST_ROWS)),
        inputs=result.parsed("inputs"),
    )


def render_merge(store: MergedStore) -> str:
    """Make the page of a merge that has not been filled."""
    return _page(store.result, store, sections=[], left_out=[], method=None)


def _page(result: Result, merged: MergedStore | None, **contents: Any) -> str:
    script, style = "".join(map(_asset, SCRIPTS)), _asset("style.css")
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["short"] = _short
    with charts.styled():
        merge = merged and sources.section(merged)
    return environment.from_string(_asset("page.html")).render(
        signature=SIGNATURE,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        style=style,
        land_colour=colours.LAND_COLOUR,
        version=__version__,
        store=result.location.name,
        merge=merge,
        **contents,
    )


def _asset(name: str) -> str:
    return files("xdineof.commands.report").joinpath("templates", name).read_text("utf-8")


def _leaves(tree: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    """Nested JSON data as rows."""
    if isinstance(tree, list) and any(isinstance(item, dict) for item in tree):
        for number, item in enumerate(tree, 1):
            yield f"{path}.{number}", item
    elif isinstance(tree, dict):
        for key, item in tree.items():
            yield from _leaves(item, f"{path}.{key}" if path else key)
    else:
        yield path, tree


def _short(value: Any) -> str:
    """Any value as text of bounded length."""
    if not isinstance(value, str):
        rounded = json.loads(json.dumps(value), parse_float=lambda x: float(f"{float(x):.4g}"))
        value = json.dumps(rounded, ensure_ascii=False)
    return value if len(value) <= LONGEST_TEXT else f"{value[:LONGEST_TEXT]}…"


def _section(
    variable: Canonical, variables: int, mean: Averages, pair: tuple[Canonical, Canonical] | None
) -> dict[str, Any]:
    """The page has so many `variables`, and this one may belong to a `pair` of components."""
    result, name, time = variable.result, variable.name, variable.time
    model = result.dataset(MODEL, name)
    attrs, error_attrs = (dict(variable.array(path).attrs) for path in (name, ERROR.path(name)))
    log = error_attrs.get("transform") == "log10"
    mapper = Mapper(variable, canvas_for(variable.grid, variables))
    coverage = mapper.coverage()
    shown = explorer(mapper, coverage, log, variables, pair)
    percent = colours.Scale("tempo", 0, 100)
    options, axis = (
        result.settings.variable(name),
        OutputAxis.of(with_image_days(result, name, time)),
    )
    return {
        "name": name,
        "forecast": result.settings.forecast and time.label(axis.given[-1]),
        "emptied": bool(options.max_gap or options.max_error),
        "long_name": attrs.get("long_name", name),
        "units": colours.units_shown(attrs),
        "error_units": "log10 units" if log else colours.units_shown(attrs),
        "log": log,
        "images": len(time),
        "period": (time.label(0), time.label(len(time) - 1)),
        "dated": time.calendar is not None,
        "binned": charts.MOST_POINTS if len(time) > charts.MOST_POINTS else None,
        "shape": variable.grid.shape[-len(variable.grid.dims) :],
        "canvas": mapper.canvas,
        "sampled": coverage.land.shape != variable.grid.shape,
        "observed": coverage.per_image.mean(),
        "rejected": coverage.rejected,
        "noise": error_attrs.get("noise_std"),
        "explorer": shown.data,
        "pair": pair and [each.name for each in pair],
        "scales": {"values": shown.values, "errors": shown.errors, "coverage": percent},
        "mean": charts.mean_series(time, mean.values, mean.errors, log),
        "has_band": result.has_model and prod(variable.shape) <= BAND_CELLS,
        "coverage": charts.coverage(time, coverage.per_image),
        "coverage_map": mapper.picture(percent, 100 * coverage.per_cell, coverage.land),
        "eofs": _eofs(mapper, model, coverage.land),
        **_validation(result, name, model),
    }


def _validation(result: Result, name: str, model: xr.Dataset) -> dict[str, Any]:
    scores = result.parsed("validation")
    score = scores.get(name) if scores.get(name, {}).get("points") else None
    modes = result.parsed("choices").get("modes")
    found = {"score": score, "modes": modes, "joint": len(scores) > 1}
    gains = result.parsed("choices").get("covariates", {}).get(name, [])
    found |= {"gains": [(own["name"], gain_in_words(own)) for own in gains[:MOST_ROWS]]}
    found |= {"curve": None, "calibration": None}
    if score and "cv_rmse" in model and np.isfinite(curve := model["cv_rmse"].values).any():
        found["curve"] = charts.validation_curve(curve, modes)
    if score and PREDICTED_MISS.name(name) in model:
        misses = (model[each.name(name)].values for each in (PREDICTED_MISS, ACTUAL_MISS))
        found["calibration"] = charts.calibration(*misses)
    return found


def _eofs(mapper: Mapper, model: xr.Dataset, land: np.ndarray) -> list[dict[str, Any]]:
    if EOF.name(mapper.variable.name) not in model or not model.sizes.get("fit_time"):
        return []
    if mapper.variable.name not in mapper.variable.result.parsed("validation"):
        return []  # A constant level has a place among the EOFs, but none of its own.
    power = model["singular_value"].values ** 2
    # Earlier versions stored no explained variance.
    whole = "explained_variance" in model
    shares = model["explained_variance"].values if whole else power / (power.sum() or 1.0)
    time = stored_time(mapper.variable.result, f"{MODEL}/fit_time")
    return [
        {
            "map": picture,
            "share": f"{shares[mode]:.1%} of the " + ("variance" if whole else "modes' variance"),
            "amplitude": charts.amplitude(time, model["amplitude"][:, mode].values),
        }
        for mode, picture in enumerate(mapper.eofs(min(len(power), LEADING_MODES), land))
    ]
