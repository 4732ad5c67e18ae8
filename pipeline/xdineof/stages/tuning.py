"""Tuning the local OI for prediction. A variogram fits all separations, and a gap needs a few."""

from dataclasses import replace

import numpy as np

from xdineof.cubes.fields import Field
from xdineof.cubes.geometry import Geometry
from xdineof.cubes.record import Record
from xdineof.stages.local import LocalModel, Tuning
from xdineof.stages.tiles import Probe
from xdineof_tasks import adjustment, blend

NOISE_STEP, TILT_STEP = 1 / 3, -0.5
SPREAD, FURTHEST = 0.7, 1.3
"""In those steps. Further out, the misses are no longer linear in them."""


def tuned(
    local: LocalModel, probe: Probe, training: Record, background: Field, misses: np.ndarray
) -> LocalModel:
    """`misses` are those of `local` itself on the residuals of `background`."""
    plain = Tuning(Geometry(training.series.grid).pixel)
    trials = [replace(plain, noise=NOISE_STEP), replace(plain, tilt=TILT_STEP)]
    points = local.trials(probe, training, background, trials)
    misses, *others = blend.standardised(np.vstack([misses, points.misses]), points.images)
    noise, tilt = adjustment.steps(misses, others - misses, SPREAD).clip(-FURTHEST, FURTHEST)
    tuning = replace(plain, noise=float(NOISE_STEP**noise), tilt=float(TILT_STEP * tilt))
    return replace(local, tuning=tuning)
