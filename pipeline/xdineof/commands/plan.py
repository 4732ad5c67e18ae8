"""What a fill would need, in figures."""

from collections.abc import Iterator, Sequence
from math import prod
from typing import Any

from xdineof.commands import pipeline
from xdineof.commands.inputs import Inputs, open_inputs
from xdineof.cubes import plan as planner
from xdineof.cubes.regions import count_regions
from xdineof.execution.cluster import describe
from xdineof.methods import covariates
from xdineof.reading import Series
from xdineof.reading.covariates import names_of
from xdineof.settings import Settings


def _pieces(shape: Sequence[int], size: Sequence[int]) -> dict[str, Any]:
    count = int(count_regions(shape, size))
    return {"count": count, "shape": [int(n) for n in map(min, shape, size)]}


def _covariates(series: Series, settings: Settings) -> Iterator[dict[str, Any]]:
    references = covariates.wanted(settings, series.name)
    for reference, name in zip(references, names_of(references), strict=True):
        _, match = covariates.examine(series, settings, reference, name)
        yield {
            "name": name,
            "shape": [int(n) for n in match.series.shape],
            "static": match.static,
            "images_served": len(series.time) if match.static else int(match.pairing.paired.sum()),
        }


def _variable(series: Series, layout: planner.Layout, settings: Settings) -> dict[str, Any]:
    shape = [int(n) for n in layout.shape]
    tiled = settings.method in planner.LOCAL_METHODS or settings.screen
    tile = planner.TILE_IMAGES, layout.tile, layout.tile
    pixels = prod(shape[1:])
    sample = planner.sample_size(pixels, shape[0], settings)
    return {
        "shape": shape,
        "bytes": 4 * prod(shape),
        "fit_pixels": pixels if settings.method == "auto" else int(sample),
        "reads": _pieces(shape, layout.intake),
        "blocks": _pieces(shape, layout.block),
        "tiles": _pieces(shape, tile) if tiled else None,
        "output_chunks": _pieces(shape, layout.output_chunks),
        "covariates": list(_covariates(series, settings)),
    }


def figures(inputs: Inputs, settings: Settings) -> dict[str, Any]:
    opened = open_inputs(inputs, settings)
    opened = pipeline.prepare(opened, settings)
    plan = planner.make_plan(opened, settings, describe(settings))
    return {
        "method": settings.method,
        "variables": {
            series.name: _variable(series, layout, settings)
            for series, layout in zip(opened, plan.layouts, strict=True)
        },
        "workers": plan.cluster.workers,
        "threads": plan.cluster.threads,
        "memory_limit": int(plan.cluster.memory_limit),
        "task_bytes": int(max(layout.task_bytes for layout in plan.layouts)),
        "worker_bytes": int(plan.worker_bytes),
        "client_bytes": int(plan.client_bytes),
        "in_memory": bool(plan.in_memory),
        "scratch_bytes": 0 if plan.in_memory else int(plan.scratch_bytes),
    }
