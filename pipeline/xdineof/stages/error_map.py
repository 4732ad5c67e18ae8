"""Error maps for the methods with a local OI: an approximation of Beckers et al. (2014), eq. 22."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xdineof.execution.job import Array, Job
from xdineof.methods.outcome import Score
from xdineof.stages import means, tiles
from xdineof.stages.fields import Field, Static
from xdineof.stages.geometry import Geometry
from xdineof.stages.matrix import typical_step
from xdineof.stages.record import Record
from xdineof.stages.tiles import Probe, Tile
from xdineof_tasks import correlogram
from xdineof_tasks.calibration import variance_weights
from xdineof_tasks.local import voids

FEWEST_POINTS = 30
SMALLEST_TERM = 0.003
"""Scales that are this rarely empty at the validation points cannot be calibrated on them."""


@dataclass(frozen=True)
class ErrorModel:
    """Variance = sum over scales of (flat + shaped x activity) x emptiness, and so on."""

    pixel: float
    step: float
    activity: Array
    """(1, row, column): the local variance of the small scales, relative to the domain's."""
    noise: float
    ceiling: float
    """The variance of the small scales, which is their error far from any data."""
    weights: np.ndarray
    """(2, scale + 1): the flat and the shaped variances. The last column needs no emptiness."""
    resolved_weight: float
    """The factor on the error variance of the EOF amplitudes."""
    correlation: np.ndarray
    """Shares at `correlogram.LENGTHS`, for the errors in gaps."""

    def _emptiness(
        self, seen: Field, precision: Field, wanted: list[int], tile: Tile
    ) -> Iterator[np.ndarray]:
        weights = ~np.isnan(tile.read(seen)) * np.minimum(tile.read(precision), 1)
        return voids.emptiness(weights, tile.axes, self.pixel, self.step, wanted)

    def terms(
        self, seen: Field, precision: Field, resolved: Field, tile: Tile
    ) -> Iterator[np.ndarray]:
        yield tile.read(Static(self.activity))
        yield tile.read(resolved)
        yield from self._emptiness(seen, precision, list(range(len(voids.SCALES))), tile)

    def _on_tile(self, seen: Field, precision: Field, resolved: Field, tile: Tile) -> np.ndarray:
        activity, large = tile.read(Static(self.activity))[:1], tile.read(resolved)
        flat, shaped = self.weights.astype(np.float32)
        variance = np.float32(self.resolved_weight) * large + (flat[-1] + shaped[-1] * activity)
        wanted = sorted({*np.flatnonzero(self.weights[:, :-1].any(axis=0)).tolist(), voids.FAR})
        for index, emptiness in zip(
            wanted, self._emptiness(seen, precision, wanted, tile), strict=True
        ):
            variance += (flat[index] + shaped[index] * activity) * emptiness
            if index == voids.FAR:
                remote = emptiness**4
        # No validation point is that far from data, so there the prior variance takes over.
        variance += remote * np.maximum(np.float32(self.ceiling) * activity + large - variance, 0)
        own = ~np.isnan(tile.read(seen)) * tile.read(precision) / np.float32(self.noise)
        return variance / (1 + variance * own)

    def variance(self, job: Job, record: Record, resolved: Field) -> Field:
        return tiles.mosaic(
            job, record, partial(self._on_tile, record.anomaly, record.precision, resolved)
        )


def calibrate(
    job: Job,
    training: Record,
    probe: Probe,
    residual: Field,
    resolved: Field,
    noise: float,
    misses: np.ndarray,
) -> tuple[ErrorModel, Score]:
    """Fit the model to the `misses` at the probe's points, which `training` does not hold.

    `residual` is the small-scale part of its observations, and `resolved` the error variance of
    the rest.
    """
    activity, ceiling = means.relative_variance(job, training, residual)
    pixel, step = Geometry(training.series.grid).pixel, typical_step(training.days)
    weights = np.zeros((2, len(voids.SCALES) + 1))
    weights[1, -1] = ceiling
    shared = means.shared(job, training, activity)
    model = ErrorModel(
        pixel, step, shared, noise, ceiling, weights, 1.0, np.zeros(len(correlogram.LENGTHS))
    )
    points = probe(partial(model.terms, training.anomaly, training.precision, resolved))
    local, large, empty = points.fields[0], points.fields[1], points.fields[2:]
    if len(misses) < FEWEST_POINTS:
        return model, Score.of(misses, ceiling * local + large + noise / points.precision)

    # The misses nearest to data hold all of the noise, which bounds it.
    close = np.argsort(empty.sum(axis=0))[: max(len(misses) // 5, FEWEST_POINTS)]
    noise = min(noise, 0.9 * float(np.mean(misses[close] ** 2 * points.precision[close])) + 1e-12)
    floor = 0.03 * noise + 1e-3 * float(np.mean(misses**2))
    flat = np.vstack([empty, np.ones_like(local)])
    terms = np.vstack([flat, flat * local, large])
    usable = np.append(np.tile(flat.mean(axis=1) > SMALLEST_TERM, 2), True)
    known = noise / points.precision + floor
    found = np.zeros(len(terms))
    found[usable] = variance_weights(terms[usable], misses, known)
    kept = found * terms.mean(axis=1) > 0.005 * (found @ terms).mean()
    found[:] = 0
    if kept.any():
        found[kept] = variance_weights(terms[kept], misses, known)
    variances = found @ terms + floor
    weights = found[:-1].reshape(2, -1)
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
