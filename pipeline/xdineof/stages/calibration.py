"""Fits the model behind the error maps to the misses at validation points."""

from dataclasses import replace
from functools import partial

import numpy as np

from xdineof.cubes.fields import Apply, Field, LowRankVariance
from xdineof.cubes.geometry import Geometry
from xdineof.cubes.lattice import Lattice
from xdineof.cubes.outcome import Score
from xdineof.cubes.reads import with_reads
from xdineof.cubes.record import Record
from xdineof.execution.job import Job
from xdineof.stages import error_fit, means, windows
from xdineof.stages.error_fit import ErrorFit
from xdineof.stages.error_map import ErrorModel, ErrorTerms
from xdineof.stages.local import LocalModel
from xdineof.stages.tiles import Probe
from xdineof_tasks import correlogram
from xdineof_tasks.local import remoteness, voids

FEWEST_POINTS = 30
REGION_PIXELS = 40
VALIDATED_SHARE, USUAL_GAP = 0.98, (2, 2)
"""The calibration is trusted as far from data as this share of its points lie, and at least for
so many time steps and bins."""
SIMULATED_TILES, LEAST_OBSERVED = 2, 0.2


def _seasonal_activity(job: Job, record: Record, residual: Field, lattice: Lattice) -> np.ndarray:
    """(season, row, column): the residual's mean square, over that of the whole year."""
    if lattice.nodes[0] == 1:
        return np.ones(lattice.nodes)
    sums = means.per_node(job, record, Apply(np.square, residual), lattice)
    return error_fit.seasonal_factors(lattice, sums)


def calibrate(
    job: Job,
    training: Record,
    probe: Probe,
    large: Field,
    resolved: LowRankVariance,
    local: LocalModel,
    noise: float,
    misses: np.ndarray,
    losses: np.ndarray | float = 1.0,
) -> tuple[ErrorModel, Score]:
    """Fit the model to the `misses` at the probe's points, which `training` does not hold.

    `large` is the large-scale part of its observations, and `resolved` that part's error variance.
    The caller will multiply the variances by `losses`, so the model leaves that part out.
    """
    if np.any(losses != 1):
        square = np.mean(misses**2 / losses)
        misses = misses * np.sqrt(square / (square + (losses - 1) * max(square - noise, 0)))
    residual, lattice = training.anomaly - large, Lattice.of(training, REGION_PIXELS)
    activity, ceiling = means.relative_variance(job, training, residual)
    noisier = windows.relative_noise(job, training, lattice)
    logs = np.log(
        [np.ones(lattice.nodes), noisier, _seasonal_activity(job, training, residual, lattice)]
    )
    weights = np.zeros((3, len(voids.SCALES) + 1))
    weights[1, -1] = ceiling
    model = ErrorModel(
        pixel=Geometry(training.series.grid).pixel,
        step=training.step,
        activity=activity,
        noise=noise,
        ceiling=ceiling,
        weights=weights,
        resolved_weight=1.0,
        correlation=np.zeros(len(correlogram.LENGTHS)),
        regional=lattice.keep(job, logs),
    )
    if len(misses) < FEWEST_POINTS:
        points = probe(ErrorTerms.of(model, training, large, resolved).for_probe(training))
        _, usual, _, amplitudes = points.fields[:4]
        return model, Score.of(misses, ceiling * usual + amplitudes + noise / points.precision)

    growth = remoteness.table(local.covariance, model.pixel, model.step)
    model = replace(model, noise_share=noise / ceiling, growth=growth)
    points = probe(ErrorTerms.of(model, training, large, resolved).for_probe(training))
    validated = max(np.quantile(points.fields[-1], VALIDATED_SHARE), growth[USUAL_GAP])
    points = replace(points, fields=points.fields[:-1])
    # Sending the points to a worker would take about as long as this part of the fit.
    found = job.step(partial(error_fit.fit, lattice, points, misses, noise), ErrorFit)
    logs[0] = found.log_factors
    fitted = replace(
        model,
        noise=found.noise,
        weights=found.weights,
        resolved_weight=found.resolved_weight,
        correlation=error_fit.correlation(job, lattice, points, misses, found),
        growth=np.maximum(growth - validated, 0).astype(np.float32),
        regional=lattice.keep(job, logs),
    )
    return fitted, found.score


def with_observed_cells(
    model: ErrorModel,
    training: Record,
    probe: Probe,
    large: Field,
    resolved: LowRankVariance,
    local: LocalModel,
) -> ErrorModel:
    """Their error is lost in the noise of any real miss, so it comes from simulated ones."""
    terms, job = ErrorTerms.of(model, training, large, resolved), probe.job
    simulate = partial(terms.at_observations, local.simulated(training, job.settings.seed))
    trial = with_reads(simulate, training.layout, *terms.fields)
    some = windows.spread_over(np.ones(len(probe.tiles)), SIMULATED_TILES)
    squares, count = np.sum(job.map(trial, [probe.tiles[i] for i in some]), axis=0)
    factor = (squares + FEWEST_POINTS) / (count + FEWEST_POINTS)
    return replace(model, observed=float(np.clip(factor, LEAST_OBSERVED, 1)))
