"""Tuning the local OI for prediction. A variogram fits all separations, and a gap needs a few."""

from dataclasses import replace
from math import prod

import numpy as np

from xdineof.cubes.fields import Field
from xdineof.cubes.geometry import Geometry
from xdineof.cubes.lattice import Lattice, NodeShares, Regional
from xdineof.cubes.record import Record
from xdineof.stages.covariances import REGION_PIXELS
from xdineof.stages.local import LocalModel, Tuning
from xdineof.stages.tiles import Probe
from xdineof_tasks import adjustment, blend

STEPS = np.diag([-np.log(3), -0.25])
"""What is tried: a third of the noise, and a tilt towards the small scales."""
SPREAD, FURTHEST = 0.7, 1.3
"""In those steps. Further out, the misses are no longer linear in them."""


def _at_nodes(around: NodeShares, misses: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """(trial, season, row, column): how many steps to take. Nodes without points take the mean."""
    counted = around.weights.T > 0
    nodes, points = around.nodes.T[counted], np.nonzero(counted)[0]
    roots, order = np.sqrt(around.weights.T[counted]), np.argsort(nodes, kind="stable")
    known, starts = np.unique(nodes[order], return_index=True)
    found = np.zeros((len(known), len(changes)))
    for row, own in zip(found, np.split(order, starts[1:]), strict=False):
        at, root = points[own], roots[own]
        row[:] = adjustment.steps(misses[at] * root, changes[:, at] * root, SPREAD)
    found = found.clip(-FURTHEST, FURTHEST)
    steps = np.tile(found.sum(axis=0) / max(len(found), 1), (prod(around.shape), 1))
    steps[known] = found
    return steps.T.reshape(-1, *around.shape)


def tuned(
    local: LocalModel, probe: Probe, training: Record, background: Field, misses: np.ndarray
) -> LocalModel:
    """`misses` are those of `local` itself on the residuals of `background`."""
    pixel = Geometry(training.series.grid).pixel
    tunings = [Tuning(pixel, Regional(step.reshape(-1, 1, 1), 1)) for step in STEPS]
    points = probe.side_by_side(
        [replace(local, tuning=each).trial(training, [background], rough=True) for each in tunings]
    )
    lattice = Lattice.of(training, REGION_PIXELS).all_year()
    places = points.images, points.pixels
    tried = blend.standardised(np.vstack([misses, points.misses]), lattice.groups(*places))
    steps = _at_nodes(lattice.at_points(*places), tried[0], tried[1:] - tried[0])
    return replace(
        local, tuning=Tuning(pixel, lattice.keep(probe.job, np.tensordot(STEPS, steps, 1)))
    )
