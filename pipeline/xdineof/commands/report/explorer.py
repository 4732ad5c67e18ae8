"""The data behind a variable's interactive maps: some whole images, and some whole series."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import permutations
from math import ceil, prod
from typing import Any

import numpy as np

from xdineof.commands.report.colours import LEVELS, Scale, colour_map_for
from xdineof.commands.report.maps import Coverage, Mapper
from xdineof.commands.report.packing import packed
from xdineof.output.canonical import Canonical
from xdineof.output.variables import ERROR, OBSERVATION
from xdineof_tasks import gaps

FRAME_BYTES, SERIES_CELLS = 8_000_000, 400_000
"""The images of all variables together take at most so many bytes, and the series so many cells."""
MOST_FRAMES, MOST_TIMES = 400, 4000
FRAME_CELLS = 5_000_000
"""So many cells of each layer are read for the images. This bounds the memory."""
VALUE_STEPS, ERROR_STEPS = 2000, 200
ARROWS = 24
"""There are at most so many along each side."""

_PAIRS = (
    (r"eastward", "northward"),
    (r"zonal", "meridional"),
    (r"(?<![a-z])u(?=$|[_@\d]|(o|cur|wnd|gosa?|vel|bar)(\b|_))", "v"),
    (r"(?<![A-Za-z])U(?=$|[_@\d]|(CUR|WND|VEL)(\b|_))", "V"),
    (r"^EW", "NS"),
)


def vector_pairs(variables: Sequence[Canonical]) -> dict[str, tuple[Canonical, Canonical]]:
    """Find the eastward and northward components of one vector. Both names lead to the pair."""

    def names(variable: Canonical) -> tuple[str, str]:
        return variable.name, str(variable.array(variable.name).attrs.get("standard_name", ""))

    pairs = {}
    for east, north in permutations(variables, 2):
        is_pair = any(
            ours != theirs and re.sub(pattern, other, ours, count=1) == theirs
            for ours, theirs in zip(names(east), names(north), strict=True)
            for pattern, other in _PAIRS
        )
        is_alike = east.grid.matches(north.grid) and east.grid.levels == north.grid.levels
        if is_pair and is_alike and np.array_equal(east.time.days, north.time.days):
            pairs[east.name] = pairs[north.name] = east, north
    return pairs


@dataclass(frozen=True, eq=False)
class Explorer:
    data: dict[str, Any]
    """What the page's script gets, as JSON data."""
    values: Scale
    errors: Scale


def explorer(
    mapper: Mapper,
    coverage: Coverage,
    log: bool,
    variables: int,
    pair: tuple[Canonical, Canonical] | None,
) -> Explorer:
    """The page has so many `variables`, which share its room."""
    variable, canvas = mapper.variable, mapper.canvas
    count, best = len(variable.time), int(coverage.per_image.argmax())
    frames = min(count, MOST_FRAMES, max(FRAME_CELLS // coverage.land.size, 2))
    times = np.union1d(_spread(count, frames), [best])
    cubes = _cubes(variable, times, canvas.rows, canvas.columns, coverage.land, log)
    colours = colour_map_for(variable.name, dict(variable.array(variable.name).attrs), log)
    values, errors = (
        Scale.fitted(cubes[1], colours, log),
        Scale.fitted(cubes[2], "amp", from_zero=True),
    )
    kept = np.arange(len(times))
    while True:
        layers = _packed([cube[kept] for cube in cubes], log, VALUE_STEPS)
        excess = sum(len(layer["data"]) for layer in layers) / (FRAME_BYTES / variables)
        if excess <= 1 or len(kept) <= 3:
            break
        fewer = _spread(len(times), max(int(0.95 * len(kept) / excess) - 1, 2))
        kept = np.union1d(fewer, np.flatnonzero(times == best))
    times = times[kept]
    data = {
        "shape": canvas.cells.shape,
        "read": coverage.land.shape,
        "cells": packed(canvas.cells) if len(variable.grid.dims) == 1 else None,
        "axes": canvas.axes,
        "y": packed(canvas.y),
        "x": packed(canvas.x),
        "land": packed(coverage.land.astype(float)),
        "scales": [_scale(scale) for scale in (values, values, errors)],
        "start": int(np.searchsorted(times, best)),
        "frames": _timed(variable, times)
        | {"observed": [f"{share:.0%} observed" for share in coverage.per_image[times]]}
        | {"layers": layers},
        "series": None if len(times) == count else _series(mapper, coverage, log, variables),
        "arrows": pair and _arrows(mapper, pair, times),
    }
    return Explorer(data, values, errors)


def _spread(size: int, count: int) -> np.ndarray:
    """`count` evenly spaced indices, with the first and the last."""
    return np.unique(np.rint(np.linspace(0, size - 1, count)).astype(int))


def _cubes(
    variable: Canonical,
    times: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    land: np.ndarray,
    log: bool,
) -> list[np.ndarray]:
    """Read the input, the fill and the error."""
    paths = OBSERVATION.path(variable.name), variable.name, ERROR.path(variable.name)
    seen, *rest = (variable.read(path, times, rows, columns) for path in paths)
    return [gaps.usable(log, seen, land), *rest]


def _packed(cubes: Sequence[np.ndarray], log: bool, steps: int) -> list[dict[str, Any]]:
    return [*(packed(cube, steps, log) for cube in cubes[:2]), packed(cubes[2], ERROR_STEPS)]


def _scale(scale: Scale) -> dict[str, Any]:
    colours = scale.palette[:LEVELS].ravel().tolist()
    return {"low": scale.low, "high": scale.high, "log": scale.log, "colours": colours}


def _timed(variable: Canonical, times: np.ndarray) -> dict[str, Any]:
    days = variable.time.days[times] - variable.time.days[0]
    return {"labels": [variable.time.label(t) for t in times], "days": days.round(6).tolist()}


def _lattice(shape: Sequence[int], stride: int) -> list[np.ndarray]:
    """Return every so many of the rows and columns that the maps show."""
    return [np.arange(min(stride // 2, size - 1), size, stride) for size in shape]


def _series(mapper: Mapper, coverage: Coverage, log: bool, variables: int) -> dict[str, Any]:
    """Where the maps leave images out, a lattice of the cells has them all."""
    variable, shape = mapper.variable, coverage.land.shape
    times = _spread(len(variable.time), min(len(variable.time), MOST_TIMES // variables))
    most, stride = SERIES_CELLS // variables // len(times), 1
    while prod(map(len, _lattice(shape, stride))) > max(most, 1):
        stride += 1
    rows, columns = _lattice(shape, stride)
    cells = mapper.canvas.rows[rows], mapper.canvas.columns[columns]
    cubes = _cubes(variable, times, *cells, coverage.land[np.ix_(rows, columns)], log)
    places = np.add.outer(rows * shape[1], columns).ravel().tolist()
    return _timed(variable, times) | {"cells": places, "layers": _packed(cubes, log, VALUE_STEPS)}


def _arrows(mapper: Mapper, pair: tuple[Canonical, Canonical], times: np.ndarray) -> dict[str, Any]:
    canvas = mapper.canvas
    shape = len(canvas.rows), len(canvas.columns)
    stride = ceil(shape[1] / ARROWS**2) if shape[0] == 1 else ceil(max(shape) / ARROWS)
    rows, columns = _lattice(shape, stride)
    east, north = (
        each.read(each.name, times, canvas.rows[rows], canvas.columns[columns]) for each in pair
    )
    speeds = np.hypot(east, north)[np.isfinite(east + north)]
    return {
        "cells": np.add.outer(rows * shape[1], columns).ravel().tolist(),
        "east": packed(east, ERROR_STEPS),
        "north": packed(north, ERROR_STEPS),
        "longest": float(f"{np.percentile(speeds, 95):.2g}") if speeds.any() else 1.0,
    }
