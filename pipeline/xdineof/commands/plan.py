"""What a fill would make of its input, and what it would need."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from math import prod
from typing import Any

import numpy as np

from xdineof.commands import pipeline
from xdineof.commands.inputs import Inputs, open_inputs
from xdineof.cubes import plan as planner
from xdineof.cubes import traffic
from xdineof.cubes.cost import Cost
from xdineof.cubes.regions import count_regions
from xdineof.cubes.time_axis import OutputAxis
from xdineof.execution.cluster import describe
from xdineof.methods import make_plan, method_of
from xdineof.reading import Series, account
from xdineof.reading.covariates import names_of
from xdineof.settings import Settings
from xdineof.stages import bounds, covariate_inputs
from xdineof.storage.urls import is_url


def _pieces(shape: Sequence[int], size: Sequence[int]) -> dict[str, Any]:
    count = int(count_regions(shape, size))
    return {"count": count, "shape": [int(n) for n in map(min, shape, size)]}


def _covariates(series: Series, settings: Settings) -> Iterator[dict[str, Any]]:
    is_heeded = "covariate" in method_of(settings).heeded_settings
    references = settings.variable(series.name).covariate if is_heeded else ()
    for reference, name in zip(references, names_of(references), strict=True):
        _, match = covariate_inputs.examine(series, settings, reference, name)
        yield {
            "name": name,
            "shape": [int(n) for n in match.series.shape],
            "static": match.static,
            "images_served": len(series.time) if match.static else int(match.pairing.paired.sum()),
        }


def _understood(series: Series, settings: Settings) -> dict[str, str]:
    """Say in words how a variable is read, and what will limit its fill."""
    options = settings.variable(series.name)
    low, high = bounds.choose(series, options, None, 0.0)
    limits = f"{low:.6g} to {high:.6g}" if np.isfinite([low, high]).any() else "none"
    if options.bounds == "auto" and limits != "none":
        limits += ", unless the observations lie well beyond"
    described = series.attrs.get("long_name") or series.attrs.get("standard_name")
    return {
        "variable": f"{series.name} ({described})" if described else series.name,
        "units": str(series.attrs.get("units", "none given")),
        **series.account,
        "dates": account.of_times(OutputAxis.of(series.time).of_images()),
        "grid": account.of_grid(series.grid),
        "bounds": limits,
    }


def _variable(
    series: Series, layout: planner.Layout, cost: Cost, settings: Settings
) -> dict[str, Any]:
    shape = [int(n) for n in layout.shape]
    tile = planner.TILE_IMAGES, layout.tile, layout.tile
    return {
        "understood": _understood(series, settings),
        "shape": shape,
        "bytes": 4 * prod(shape),
        "fit_pixels": int(cost.sample_pixels) or prod(shape[1:]),
        "reads": _pieces(shape, layout.intake),
        "blocks": _pieces(shape, layout.block),
        "tiles": _pieces(shape, tile) if cost.passes_over_tiles else None,
        "output_chunks": _pieces(shape, layout.output_chunks),
        "covariates": list(_covariates(series, settings)),
    }


def _remote(
    opened: Sequence[Series], settings: Settings, plan: planner.Plan, output: str | None
) -> dict[str, int] | None:
    """The caches and the traffic, unless all data are local."""
    if not (cache := plan.cluster.cache):
        return None
    moved = traffic.estimate(opened, plan, is_url(settings.scratch or output), is_url(output))
    caches = {"memory_cache_bytes": cache.memory, "disk_cache_bytes": cache.disk}
    return {key: int(value) for key, value in (asdict(moved) | caches).items()}


def figures(inputs: Inputs, settings: Settings, output: str | None = None) -> dict[str, Any]:
    opened = open_inputs(inputs, settings)
    opened = pipeline.prepare(opened, settings)
    plan = make_plan(opened, settings, describe(settings), is_url(output))
    return {
        "method": settings.method,
        "variables": {
            series.name: _variable(series, layout, cost, settings)
            for series, layout, cost in zip(opened, plan.layouts, plan.costs, strict=True)
        },
        "workers": plan.cluster.workers,
        "threads": plan.cluster.threads,
        "memory_limit": int(plan.cluster.memory_limit),
        "task_bytes": int(max(layout.task_bytes for layout in plan.layouts)),
        "worker_bytes": int(plan.worker_bytes),
        "client_bytes": int(plan.client_bytes),
        "in_memory": bool(plan.in_memory),
        "scratch_bytes": 0 if plan.in_memory else int(plan.scratch_bytes),
        "remote": _remote(opened, settings, plan, output),
    }
