"""The one detector of outliers, behind both `--screen` and wild values.

An observation is scored by how far it departs from the median of its eight neighbours, and from a
first analysis. A `Rule` says which scores make an outlier.
"""

from typing import NamedTuple

import numpy as np

from xdineof_tasks.census import without_gaps
from xdineof_tasks.local import neighbours
from xdineof_tasks.local.spectrum import along_time

MEDIAN_WEIGHT = 0.2
"""The share of a score that comes from the neighbours' median, beside a first analysis."""
FEWEST_NEIGHBOURS = 3
MAD_TO_STD = 1.4826
NEAR_PIXELS, LEAST_NEAR_WEIGHT = 1.3, 0.5
"""The length of the mean that stands in for a first analysis, and the weight that it needs."""
AROUND_PIXELS, AROUND_IMAGES = 4.0, 2.0
"""The length and the time over which a cautious rule compares a score with others."""
DOMAIN_WEIGHT = 3
"""There, the mean score of the whole window counts for so many neighbours."""


class Rule(NamedTuple):
    below: float
    above: float
    """A score that is so many deviations below or above zero makes an outlier."""
    edge_bonus: float = 0.0
    """How far those limits tighten for a cell with gaps all round, where cloud is likelier."""
    cautious: bool = False
    """Whether to spare what the surroundings or the pixel's other images bear out, such as a front
    or a lasting change. A deviation is then the mean absolute score nearby."""


SCREENING = {
    "low": Rule(below=2.6, above=5.0, edge_bonus=0.3),
    "high": Rule(below=5.0, above=2.6, edge_bonus=0.3),
    "both": Rule(below=2.9, above=2.9, edge_bonus=0.3),
}
"""The rule for each side on which undetected cloud may be expected."""
WILD = Rule(below=6.0, above=6.0, cautious=True)
"""Gaussian noise passes this about once in a million values."""


class Evidence(NamedTuple):
    """Three cubes. The first two are NaN where there is nothing to judge."""

    residuals: np.ndarray
    """The departures from the first analysis."""
    departures: np.ndarray
    """The departures from the neighbours' median, or the residuals where neighbours are too few."""
    cloudiness: np.ndarray
    """The share of the eight neighbours that are gaps at sea."""


def _less_nearby_mean(values: np.ndarray) -> np.ndarray:
    """Return each value's departure from the others around it, or NaN if they are too few."""
    known, seen = without_gaps(values), (~np.isnan(values)).astype(np.float32)
    total, weight = (neighbours.sums(cube, NEAR_PIXELS) - cube for cube in (known, seen))
    return values - total / np.where(weight > LEAST_NEAR_WEIGHT, weight, np.float32(np.nan))


def evidence(values: np.ndarray, residuals: np.ndarray | None, sea: np.ndarray) -> Evidence:
    """Compare values, with NaN in their gaps, with their neighbours on a (row, column) `sea`.

    Without `residuals` from a first analysis, the mean of the values nearby stands in for it.
    """
    residuals = _less_nearby_mean(values) if residuals is None else residuals
    _, height, width = values.shape
    shifts = [np.s_[y : y + height, x : x + width] for y in range(3) for x in range(3)]
    del shifts[4]
    coast = np.pad(sea, 1)
    at_sea = np.sum([coast[shift] for shift in shifts], axis=0)
    departures, cloudiness = np.empty((2, *values.shape), np.float32)
    for t, image in enumerate(values):
        padded = np.pad(image, 1, constant_values=np.nan)
        around = np.sort(np.stack([padded[shift] for shift in shifts], axis=-1), axis=-1)
        seen = np.count_nonzero(~np.isnan(around), axis=-1)
        middle = np.stack([np.maximum(seen - 1, 0) // 2, seen // 2], axis=-1)
        median = np.take_along_axis(around, middle, axis=-1).mean(axis=-1)
        departures[t] = np.where(seen >= FEWEST_NEIGHBOURS, image - median, residuals[t])
        cloudiness[t] = (at_sea - seen) / len(shifts)
    return Evidence(residuals, departures, cloudiness)


def _deviation(values: np.ndarray) -> float:
    # The floor serves data so coarsely packed that most residuals are zero.
    spread = MAD_TO_STD * np.median(abs(values - np.median(values)))
    return float(max(spread, 0.3 * values.std(), 1e-6))


def score_weights(samples: np.ndarray) -> np.ndarray:
    """Return the weights on (2, point) residuals and departures that give scores unit deviation."""
    weights = np.array([1 - MEDIAN_WEIGHT, MEDIAN_WEIGHT]) / [_deviation(row) for row in samples]
    return weights / _deviation(weights @ samples)


def _against_surroundings(scores: np.ndarray) -> np.ndarray:
    """Take from each score what its pixel shows before or after, and divide by those nearby."""
    seen, scores = (~np.isnan(scores)).astype(np.float32), without_gaps(scores)
    size, in_time = abs(scores), neighbours.kernel(np.arange(len(scores)), AROUND_IMAGES, 1)
    for side in (np.tril(in_time, -1), np.triu(in_time, 1)):
        usual = along_time(scores, side) / (along_time(seen, side) + np.float32(0.01))
        np.minimum(size, abs(scores - usual), out=size)
    spread = abs(scores)
    overall = spread.sum() / max(seen.sum(), 1)
    total, count = (neighbours.sums(cube, AROUND_PIXELS) - cube for cube in (spread, seen))
    around = (total + DOMAIN_WEIGHT * overall) / (count + DOMAIN_WEIGHT)
    return np.sign(scores) * size / (around + np.float32(1e-20))


def find(given: Evidence, weights: np.ndarray, rule: Rule) -> np.ndarray:
    """Return true at the outliers. A cautious rule needs no particular scale of the `weights`."""
    on_residuals, on_departures = weights.astype(np.float32)
    scores = on_residuals * given.residuals + on_departures * given.departures
    if rule.cautious:
        scores = _against_surroundings(scores)
    bonus = np.float32(rule.edge_bonus) * given.cloudiness
    return (scores < bonus - rule.below) | (scores > rule.above - bonus)
