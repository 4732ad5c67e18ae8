"""Comparing a result with in-situ points."""

import logging
from typing import Any

import numpy as np

from xdineof.commands.validate import matching
from xdineof.commands.validate.other_tools import Run
from xdineof.commands.validate.request import Request
from xdineof.commands.validate.tally import Tally, groups
from xdineof.conventions import flag_values
from xdineof.conventions.levels import at_level
from xdineof.errors import InputError
from xdineof.output.filled import LAYERS, Filled
from xdineof.reading.points.in_situ import InSituPoints
from xdineof.settings import duration_in_days
from xdineof_tasks import scores

logger = logging.getLogger(__name__)

BATCH = 200_000
NEAR_DEPTH = 10


def max_gap(request: Request) -> float | None:
    return abs(duration_in_days(request.max_time_gap)) if request.max_time_gap else None


def _match(run: Run, points: InSituPoints, request: Request) -> tuple[matching.Timing, np.ndarray]:
    """The points' timing, and their images, rows and columns."""
    timing = matching.images(run.time, points.days, points.slack, max_gap(request))
    if points.to_project:
        cells = matching.projected_cells(run.grid, points.positions, request.max_distance_km)
    else:
        cells = matching.cells(run.grid, points.positions, request.max_distance_km)
    return timing, np.stack([timing.image, *cells])


def _pick(run: Run, layer: str, cells: np.ndarray) -> np.ndarray:
    """In batches that follow the store's blocks, so that few chunks are read twice."""
    values = np.full(cells.shape[1], np.nan)
    found = np.flatnonzero((cells >= 0).all(axis=0))
    order = found[np.lexsort(run.blocks(list(cells[:, found]))[::-1])]
    for start in range(0, len(order), BATCH):
        batch = order[start : start + BATCH]
        values[batch] = run.pick(layer, list(cells[:, batch]))
    return values


def _at_other_levels(run: Filled, points: InSituPoints, level: float | None) -> np.ndarray:
    depths = points.depths
    if depths is None or not np.isfinite(depths).any():
        return np.zeros(len(points.values), bool)
    if level is None:
        ours = abs(run.grid.levels[0]) if run.grid.levels else 0
        if far := np.count_nonzero(abs(abs(depths) - ours) > NEAR_DEPTH):
            logger.warning(
                "%d points lie more than %d from a depth of %g, and are compared like the rest; "
                "--level takes one depth",
                *(far, NEAR_DEPTH, ours),
            )
        return np.zeros(len(depths), bool)
    if not (chosen := at_level(depths, level)).any():
        known = np.unique(depths[np.isfinite(depths)])
        nearest = np.sort(known[np.argsort(abs(known - level))[:20]])
        raise InputError(
            f"the reference has no {points.name} at a depth of {level:g}; choose with --level "
            f"among {', '.join(f'{depth:g}' for depth in nearest)}"
        )
    return ~chosen


def compare(
    run: Filled, other: Run | None, points: InSituPoints, request: Request
) -> dict[str, Any]:
    tally = Tally(run, other, points.name, request.units or points.units)
    timing, cells = _match(run, points, request)
    incomplete = np.isnan(points.values + points.days) | np.isin(
        points.values, request.missing_value
    )
    for axis in points.positions:
        incomplete |= ~np.isfinite(axis) if axis.dtype.kind in "fiu" else axis == ""
    keep = np.ones(len(points.values), bool)
    refusals = {
        "incomplete": incomplete,
        "other_levels": _at_other_levels(run, points, request.level),
        **timing.refusals,
        "outside_grid": cells[1] < 0,
    }
    for reason, refused in refusals.items():
        tally.left_out[reason] = int(np.count_nonzero(keep & refused))
        keep &= ~refused

    layers = {layer: _pick(run, layer, cells[:, keep]) for layer in LAYERS}
    rival = _pick(other, "value", _match(other, points, request)[1][:, keep]) if other else None
    used = tally.add(points.values[keep], cells[0, keep], layers, rival)
    tally.largest_gap = float(timing.gap[keep][used].max(initial=0))
    tally.check()

    found = tally.findings()
    layers = {layer: values[used] for layer, values in layers.items()}
    truth = tally.scaled(points.values[keep][used], tally.from_reference)
    analysis, seen = tally.scaled(layers["value"]), tally.scaled(layers["observation"])
    base = request.base_error
    if base is None:
        clear = (layers["flag"] == flag_values.OBSERVED) & np.isfinite(seen)
        # Under --keep-observed the analysis is the observation, and shows none of its noise.
        noise = scores.rms((analysis - seen)[clear]) or run.noise
        base = scores.base_error(seen[clear], truth[clear], noise)
    z = scores.normalised(analysis - truth, layers["error"] + base)
    for group, members in groups(layers["flag"]).items():
        found["scores"][group]["z_in_situ"] = scores.rms(z[members]) if base >= 0 else np.nan
    return found | {"base_error": base}
