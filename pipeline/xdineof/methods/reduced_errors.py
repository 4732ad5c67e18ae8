"""Calibrating and checking the error maps of the reduced-space methods."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xdineof.cubes.fields import Apply, LowRank, LowRankVariance
from xdineof.cubes.matrix import Matrix
from xdineof.cubes.outcome import Score
from xdineof.execution.job import Array, Job
from xdineof.methods.reduced_model import ReducedModel, Statistics, with_noise
from xdineof.stages import residuals, sparse_pixels
from xdineof.stages.compare import at_points
from xdineof.stages.held import Decomposition
from xdineof.stages.sample import Sample, values_at
from xdineof_tasks import correlogram
from xdineof_tasks.calibration import cross_fitted, thinned, variance_weights
from xdineof_tasks.reduced import consistency, inflation, normal
from xdineof_tasks.reduced.estimators import Estimate

LARGEST_WEIGHT = 20.0


class Calibration(NamedTuple):
    """Of one variable, at its validation points."""

    weights: np.ndarray
    correlation: np.ndarray
    score: Score
    squares: np.ndarray
    """(mode, point): the squared misses with 1, 2, ... modes."""
    area_means: dict[str, Any] | None
    """The check of Kaplan et al. (1997), eq. 18, as JSON data."""


def _weights(terms: np.ndarray, misses: np.ndarray, known: np.ndarray) -> np.ndarray:
    # Neither term may vanish: observed cells, which no point stands for, need both.
    floor = 0.25 * min(np.mean(misses**2) / np.mean(terms.sum(axis=0) + known), 1)
    weights = floor + variance_weights(terms, misses, known + floor * terms.sum(axis=0))
    # A fit with as many unknowns as data leaves no residual to scale up. A constant takes over.
    capped = np.minimum(weights, LARGEST_WEIGHT)
    return np.append(capped, np.mean((weights - capped) @ terms))


def _predicted(
    terms: np.ndarray, misses: np.ndarray, known: np.ndarray, used: np.ndarray
) -> np.ndarray:
    """The variance of every miss, by weights that are fitted to the `used` ones."""
    few = thinned(used)
    *weights, constant = _weights(terms[:, few], misses[few], known[few])
    return weights @ terms + constant + known


def _resolved_covariance(
    design: np.ndarray, covariances: np.ndarray, image: int, points: np.ndarray
) -> np.ndarray:
    return design[:, points].T @ normal.unpack(covariances[image]) @ design[:, points]


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def calibrate(
    job: Job,
    matrix: Matrix,
    sample: Sample,
    model: ReducedModel,
    statistics: Statistics,
    estimate: Estimate,
    index: int,
) -> Calibration:
    """`model` has its patterns on the `sample`, and has not seen the validation points."""
    record, patterns = matrix.members[index].record, model.bases[index].patterns
    observed, empty = model.split(statistics, matrix, estimate[1])
    fields = [
        LowRankVariance.of(job, patterns, observed),
        model.truncation(index),
        LowRankVariance.of(job, patterns, empty),
        model.unresolved(index),
    ]
    points = at_points(job, sample.panels[index], fields, sample.point_counts[index].sum())
    wide = values_at(job, patterns, model.modes + len(model.truncated), points.pixels)
    design, noise = wide[: model.modes], model.noise[index] / points.precision
    partial_misses = np.cumsum(estimate[0][points.images].T * design, axis=0) - points.values
    misses, terms, known = partial_misses[-1], points.fields[:2], points.fields[2] + noise
    score = Score.of(misses, cross_fitted(points.images, partial(_predicted, terms, misses, known)))
    if not len(misses):
        weights, correlation = model.error_weights[index], model.correlations[index]
        return Calibration(weights, correlation, score, partial_misses, None)

    weights = _weights(terms, misses, known)
    # In place, since a long record's covariances are the largest arrays that the client has.
    observed *= weights[0]
    observed += empty
    correlation = correlogram.fit(
        points.images,
        np.column_stack(np.divmod(sample.pixels[index][points.pixels], record.layout.shape[2])),
        misses,
        np.sqrt(weights[1] * terms[1] + weights[2]),
        partial(_resolved_covariance, design, observed),
    )
    # Of so many pixels that share their error, the sample holds only a part.
    sharing = inflation.per_image(model.error_inflation, matrix.clustering())
    sharing = 1 + (sharing - 1) / sample.panels[index].stands_for
    means, bounds = consistency.area_means(
        points.images, misses, wide, estimate[1], model.truncated, points.fields[3], noise, sharing
    )
    check = {
        "images": len(means),
        "rms_miss": _rms(means) * record.scaling.scale,
        "rms_bound": _rms(bounds) * record.scaling.scale,
        "within_bound": _rms(means) <= _rms(bounds),
    }
    return Calibration(weights, correlation, score, partial_misses**2, check)


def check_residuals(
    job: Job, matrix: Matrix, model: ReducedModel, estimate: Estimate, index: int
) -> dict[str, float]:
    """Kaplan et al. (1997), eq. 17: an analysis departs from its own data by R - H P H.T."""
    member, patterns = matrix.members[index], model.bases[index].patterns
    record, (amplitudes, covariances) = member.record, (own[member.columns] for own in estimate)
    actual, observation, resolved = residuals.mean_square(
        job,
        record,
        LowRank(patterns, amplitudes),
        Apply(partial(with_noise, model.noise[index]), model.truncation(index), record.precision),
        LowRankVariance.of(job, patterns, covariances),
    )
    return {
        "rms": actual**0.5 * record.scaling.scale,
        "rms_expected": max(observation - resolved, 0) ** 0.5 * record.scaling.scale,
    }


def sparse_errors(
    job: Job, matrix: Matrix, model: ReducedModel, found: Decomposition, index: int
) -> Array | None:
    """For `ReducedModel.sparse_errors`. None if every pixel of the member has its loadings."""
    settings, member = job.settings, matrix.members[index]
    record, powers = member.record, found.powers[index]
    fewest = record.fewest_observations(settings.min_coverage)
    borrowed = settings.eofs not in ("dineof", "pairwise")
    all_seen = record.census.per_pixel[record.domain].min() >= fewest
    if not member.primary or (all_seen and not settings.eof_period):
        return None
    # So many observations tell at most as many loadings: at best, those of the leading modes.
    unknown = np.cumsum(powers[::-1])[::-1][:fewest] / (powers.sum() + found.residual[index])
    unknown = np.zeros(1) if borrowed else np.append(unknown, 0)
    return sparse_pixels.errors(job, record, model.bases[index], unknown, model.noise[index])
