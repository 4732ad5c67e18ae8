"""A plan in words."""

from collections.abc import Sequence
from math import ceil, prod

from dask.utils import format_bytes

from xdineof.commands import pipeline
from xdineof.cubes import plan as planner
from xdineof.execution.cluster import describe
from xdineof.reading import open_series
from xdineof.settings import Settings


def _size(shape: Sequence[int]) -> str:
    return " x ".join(map(str, shape))


def _pieces(shape: Sequence[int], size: Sequence[int]) -> str:
    count = prod(ceil(n / each) for n, each in zip(shape, size, strict=True))
    return f"{count:,} of {_size(list(map(min, shape, size)))}"


def describe_plan(inputs: Sequence[str], settings: Settings) -> str:
    opened = open_series(inputs, settings)
    pipeline.check(opened, settings)
    plan = planner.make_plan(opened, settings, describe(settings))
    rows: list[tuple[str, str]] = [("method", settings.method)]
    for series, layout in zip(opened, plan.layouts, strict=True):
        shape = layout.shape
        rows += [
            (series.name, f"{_size(shape)} cells, {format_bytes(4 * prod(shape))} as float32"),
            ("  read tasks", _pieces(shape, layout.intake)),
            (
                "  pixels in the EOF fit",
                f"at most {planner.sample_size(prod(shape[1:]), shape[0], settings):,}",
            ),
            ("  tasks in a pass over blocks", _pieces(shape, layout.block)),
        ]
        if settings.method in planner.LOCAL_METHODS or settings.screen:
            rows.append(
                (
                    "  tasks in a pass over tiles",
                    _pieces(shape, (planner.TILE_IMAGES, layout.tile, layout.tile)),
                )
            )
        rows.append(("  output chunks", _pieces(shape, layout.output_chunks)))
    cluster = plan.cluster
    rows += [
        ("workers", f"{cluster.workers}, with {cluster.threads} threads in all"),
        ("memory limit per worker", format_bytes(cluster.memory_limit)),
        (
            "memory per task",
            f"about {format_bytes(max(layout.task_bytes for layout in plan.layouts))}",
        ),
        (
            "memory on the client",
            f"about {format_bytes(planner.PROCESS_BYTES + plan.client_bytes)}",
        ),
        (
            "scratch space",
            "none: the data fits in memory"
            if plan.in_memory
            else f"up to {format_bytes(plan.scratch_bytes)}",
        ),
    ]
    return "\n".join(f"{label:30}{value}" for label, value in rows)
