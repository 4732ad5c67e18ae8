"""Error maps for the methods with a local OI: an approximation of Beckers et al. (2014), eq. 22."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xdineof.cubes.fields import Field, Static
from xdineof.cubes.geometry import Geometry
from xdineof.cubes.matrix import typical_step
from xdineof.cubes.outcome import Score
from xdineof.cubes.record import Record
from xdineof.cubes.tiles import Tile
from xdineof.execution.job import Array, Job
from xdineof.stages import means, tiles
from xdineof.stages.tiles import Probe
from xdineof_tasks import correlogram
from xdineof_tasks.calibration import variance_weights
from xdineof_tasks.local import voids

FEWEST_POINTS = 30
SMALLEST_TERM = 0.003
"""Scales that are this rarely empty at the validation points cannot be calibrated on them."""


@dataclass(frozen=True, eq=False)
class _Inputs:
    residual: Field
    """The observations less the large scales, with NaN in the gaps."""
    precision: Field
    resolved: Field
    """The error variance of the EOF amplitudes."""


@dataclass(frozen=True)
class ErrorModel:
    """Variance = the sum over scales of their variance here and now, times the share of it
    that nearby data leave unexplained."""

    pixel: float
    step: float
    activity: Array
    """(1, row, column): the usual variance of the small scales, relative to the domain's."""
    noise: float
    ceiling: float
    """The variance of the small scales, which is their error far from any data."""
    weights: np.ndarray
    """(3, scale + 1): variances that are flat, follow the activity, or the current activity.
    The last column is the same at any distance from data."""
    resolved_weight: float
    correlation: np.ndarray
    """Shares at `correlogram.LENGTHS`, for the errors in gaps."""

    def _read(self, inputs: _Inputs, tile: Tile) -> tuple[np.ndarray, ...]:
        """Each observation's precision, the activity, the current activity, and `resolved`."""
        residual, activity = tile.read(inputs.residual), tile.read(Static(self.activity))
        usual = activity[:1] * np.float32(self.ceiling)
        ratio = voids.variance_ratio(residual, usual, tile.axes, self.pixel, self.step)
        return (
            ~np.isnan(residual) * tile.read(inputs.precision),
            activity,
            activity * ratio,
            tile.read(inputs.resolved),
        )

    def _unexplained(
        self, precision: np.ndarray, wanted: Sequence[int], tile: Tile
    ) -> Iterator[np.ndarray]:
        return voids.unexplained_shares(
            np.minimum(precision, 1), tile.axes, self.pixel, self.step, wanted
        )

    def terms(self, inputs: _Inputs, tile: Tile) -> Iterator[np.ndarray]:
        precision, *factors = self._read(inputs, tile)
        yield from factors
        yield from self._unexplained(precision, range(len(voids.SCALES)), tile)

    def _on_tile(self, inputs: _Inputs, tile: Tile) -> np.ndarray:
        precision, activity, current, resolved = self._read(inputs, tile)

        def variance_of(scale: int) -> np.ndarray:
            flat, shaped, changing = self.weights[:, scale].astype(np.float32)
            steady = flat + shaped * activity[:1]
            return steady + changing * current if changing else steady

        variance = np.float32(self.resolved_weight) * resolved + variance_of(-1)
        wanted = sorted({*np.flatnonzero(self.weights[:, :-1].any(axis=0)).tolist(), voids.FAR})
        for scale, share in zip(wanted, self._unexplained(precision, wanted, tile), strict=True):
            variance += variance_of(scale) * share
            if scale == voids.FAR:
                remote = np.square(np.square(share))
        # No validation point is that far from data, so there the prior variance takes over.
        variance += remote * np.maximum(
            np.float32(self.ceiling) * activity + resolved - variance, 0
        )
        return variance / (1 + variance * precision / np.float32(self.noise))

    def variance(self, job: Job, record: Record, large: Field, resolved: Field) -> Field:
        inputs = _Inputs(record.anomaly - large, record.precision, resolved)
        return tiles.mosaic(job, record, partial(self._on_tile, inputs))


def calibrate(
    job: Job,
    training: Record,
    probe: Probe,
    large: Field,
    resolved: Field,
    noise: float,
    misses: np.ndarray,
) -> tuple[ErrorModel, Score]:
    """Fit the model to the `misses` at the probe's points, which `training` does not hold.

    `large` is the large-scale part of its observations, and `resolved` that part's error variance.
    """
    residual = training.anomaly - large
    activity, ceiling = means.relative_variance(job, training, residual)
    pixel, step = Geometry(training.series.grid).pixel, typical_step(training.days)
    weights = np.zeros((3, len(voids.SCALES) + 1))
    weights[1, -1] = ceiling
    shared = means.shared(job, training, activity)
    model = ErrorModel(
        pixel, step, shared, noise, ceiling, weights, 1.0, np.zeros(len(correlogram.LENGTHS))
    )
    points = probe(partial(model.terms, _Inputs(residual, training.precision, resolved)))
    (local, current, amplitudes), unexplained = points.fields[:3], points.fields[3:]
    if len(misses) < FEWEST_POINTS:
        return model, Score.of(misses, ceiling * local + amplitudes + noise / points.precision)

    # The misses nearest to data hold all of the noise, which bounds it.
    close = np.argsort(unexplained.sum(axis=0))[: max(len(misses) // 5, FEWEST_POINTS)]
    noise = min(noise, 0.9 * float(np.mean(misses[close] ** 2 * points.precision[close])) + 1e-12)
    floor = 0.03 * noise + 1e-3 * float(np.mean(misses**2))
    flat = np.vstack([unexplained, np.ones_like(local)])
    terms = np.vstack([flat, flat * local, flat * current, amplitudes])
    usable = np.append(np.tile(flat.mean(axis=1) > SMALLEST_TERM, 3), True)
    known = noise / points.precision + floor
    found = np.zeros(len(terms))
    found[usable] = variance_weights(terms[usable], misses, known)
    kept = found * terms.mean(axis=1) > 0.005 * (found @ terms).mean()
    found[:] = 0
    if kept.any():
        found[kept] = variance_weights(terms[kept], misses, known)
    variances = found @ terms + floor
    weights = found[:-1].reshape(3, -1)
    weights[0, -1] += floor

    positions = np.column_stack(np.divmod(points.pixels, training.layout.shape[2]))
    correlation = correlogram.fit(points.images, positions, misses, np.sqrt(variances))
    model = replace(
        model,
        noise=noise,
        weights=weights,
        resolved_weight=float(found[-1]),
        correlation=correlation,
    )
    return model, Score.of(misses, variances + noise / points.precision)
