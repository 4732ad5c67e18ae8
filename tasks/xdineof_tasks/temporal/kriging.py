"""Ordinary kriging in time, of images without observations from those around them.

The change of a region has two parts: that of its mean, which lasts, and that of its detail, which
fades sooner. Each has a variogram: a sum of rough and smooth terms, at time scales that double.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from xdineof_tasks.census import without_gaps

if TYPE_CHECKING:  # SciPy takes half a second to load, which most runs of `dineof` can save.
    from scipy.sparse import csr_array

LAGS, LONGEST_LAG = 18, 0.6
"""How many lags are measured, up to this share of the record."""
CLASSES_PER_OCTAVE = 2.5
ROUGH_SHARE = 0.1
"""The share of a variogram that comes from a fit without smooth terms. Smooth terms alone would
extrapolate every wiggle."""
NEAREST, MOST_ANCHORS, FORECAST_ANCHORS = 3, 60, 12
"""The images taken on each side of a gap. A longer gap takes more, and a forecast more still."""
MOST_TARGETS = 256
FORECAST_DOUBT = 1.25
"""On the error variance where data lie on one side alone. Kriging takes the variogram as known, and
an extrapolation suffers most where it is not."""


def time_scales(step: float, span: float) -> np.ndarray:
    return step * 2.0 ** np.arange(-1, np.log2(max(span / step, 1)) + 1)


def terms(lags: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Each term's variogram along a new last axis: the rough ones, and then the smooth."""
    ratios = np.minimum(abs(lags)[..., None] / scales, 50)
    return -np.expm1(-np.concatenate([ratios, ratios**2], axis=-1))


def pair_sums(values: np.ndarray, lag: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the (part, pair) half squared changes of (image, pixel) `values` at one lag, and the
    pairs' weights."""
    change = values[lag:] - values[:-lag]
    count, change = np.count_nonzero(change == change, axis=1), without_gaps(change)
    total, squares = change.sum(axis=1, dtype=float), np.einsum("tp,tp->t", change, change)
    shared = np.where(count > 1, total**2 - squares, squares) / np.maximum(count * (count - 1), 1)
    parts = np.array([shared, squares / np.maximum(count, 1) - shared]) / 2
    return parts, count / (count + 0.1 * count.max() + 1)


def has_pairs(values: np.ndarray) -> bool:
    """Whether any pixel is seen in two successive images."""
    return bool(np.isfinite(values[1:] - values[:-1]).any())


class TimeVariograms(NamedTuple):
    lags: np.ndarray
    """The separation of each class of pairs, in days."""
    values: np.ndarray
    """The variograms of the region's mean and of its detail, as (part, lag)."""
    weights: np.ndarray


def measure(values: np.ndarray, days: np.ndarray) -> TimeVariograms:
    """Measure the variograms in time of (image, pixel) values with NaN in their gaps."""
    longest = max(LONGEST_LAG * len(days), 1)
    steps = np.unique(np.geomspace(1, longest, LAGS).round().astype(int))
    lags = np.concatenate([days[step:] - days[:-step] for step in steps])
    parts, weights = map(np.hstack, zip(*(pair_sums(values, s) for s in steps), strict=True))
    classes = np.unique(np.round(CLASSES_PER_OCTAVE * np.log2(lags)), return_inverse=True)[1]
    sums = np.array([np.bincount(classes, quantity * weights) for quantity in (1, lags, *parts)])
    sums = sums[:, sums[0] > 0]
    return TimeVariograms(sums[1] / sums[0], sums[2:] / sums[0], sums[0])


def fit(
    lags: np.ndarray, variograms: np.ndarray, weights: np.ndarray, scales: np.ndarray, noise: float
) -> np.ndarray:
    """(part, term): the variances that fit the `variograms`, once the `noise` is left out."""
    from scipy.optimize import nnls

    design, variances = terms(lags, scales), np.zeros((2, 2 * len(scales)))
    # Long lags are measured on few independent stretches.
    trust = np.sqrt(weights / weights.max()) * (lags[0] / lags) ** 0.25
    whole = variograms.sum(axis=0) + 1e-12
    noise = min(noise, 0.9 * variograms[1, np.argmax(trust)])
    for of_part, values in zip(variances, (variograms[0], variograms[1] - noise), strict=True):
        values = level = np.maximum(values, 0.003 * whole)
        for count, share in ((len(scales), ROUGH_SHARE), (len(of_part), 1 - ROUGH_SHARE)):
            for _ in range(2):  # Errors are relative: first to the measurement, then to the fit.
                weight = trust / level
                solution = nnls(design[:, :count] * weight[:, None], values * weight, maxiter=999)
                level = np.maximum(design[:, :count] @ solution[0], 1e-3 * whole)
            # A scale longer than any lag can take on a variance that nothing measured.
            of_part[:count] += share * np.minimum(solution[0], 10 * level.max())
    return variances


def roughened(variances: np.ndarray) -> np.ndarray:
    """Turn each smooth term into a rough one. Kriging then extrapolates no slope, nor its error."""
    rough, smooth = np.split(variances, 2, axis=1)
    return np.concatenate([rough + smooth, 0 * smooth], axis=1)


@dataclass(frozen=True)
class Weights:
    """How the empty images follow from the others."""

    mean: "csr_array"
    """The weights for the regional mean, as (empty image, image). Those for the `detail` have the
    same shape."""
    detail: "csr_array"
    nearest: "csr_array"
    """The weights of linear interpolation between the two nearest images."""
    errors: np.ndarray
    """(empty image, part, term): the error variance, for a term of unit variance."""


def _solve(between: np.ndarray, towards: np.ndarray) -> np.ndarray:
    """(target, anchor) weights that add up to one, from variograms to and between the anchors."""
    size, unit = len(between), between.max() + 1e-300
    system = np.ones((size + 1, size + 1))
    system[:size, :size], system[size, size] = between / unit - 1e-7 * np.eye(size), 0
    return np.linalg.solve(system, np.vstack([towards.T / unit, np.ones(len(towards))]))[:size].T


def _sparse(blocks: list[tuple[np.ndarray, np.ndarray]], images: int) -> "csr_array":
    from scipy.sparse import csr_array

    values = np.concatenate([block.ravel() for _, block in blocks]).astype(np.float32)
    columns = np.concatenate([np.tile(anchors, len(block)) for anchors, block in blocks])
    lengths = np.concatenate([np.full(len(block), len(anchors)) for anchors, block in blocks])
    starts = np.append(0, np.cumsum(lengths))
    return csr_array((values, columns, starts), (len(lengths), images))


def _gaps(days: np.ndarray, seen: np.ndarray, step: float, later: bool) -> Iterator[tuple]:
    """For each gap, or each part of a long one: its times, its anchors, and the nearest of them."""
    known, empty = np.flatnonzero(seen), np.flatnonzero(~seen)
    after = np.searchsorted(known, empty)
    for first, last in pairwise([0, *np.flatnonzero(np.diff(after)) + 1, len(empty)]):
        times, split = days[empty[first:last]], after[first]
        end = len(known) if later or not split else split
        count = NEAREST + 2 * (times[-1] - times[0] + step) / step
        count = int(min(count + FORECAST_ANCHORS * (split in (0, end)), MOST_ANCHORS))
        anchors, ends = (known[max(split - n, 0) : min(split + n, end)] for n in (count, 1))
        for start in range(0, len(times), MOST_TARGETS):
            yield times[start : start + MOST_TARGETS], anchors, ends


def weights(
    days: np.ndarray, seen: np.ndarray, scales: np.ndarray, variances: np.ndarray, later: bool
) -> Weights:
    """For the images that are not `seen`. `later` images count only if so set, or if none other."""
    mean, detail, nearest, errors = [], [], [], []
    for times, anchors, ends in _gaps(days, seen, 2 * scales[0], later):
        between = terms(days[anchors, None] - days[anchors], scales)
        towards = terms(times[:, None] - days[anchors], scales)
        of_parts = [_solve(between @ part, towards @ part) for part in variances]
        lost = [
            np.einsum("ta,tak->tk", w, 2 * towards - np.tensordot(w, between, 1)) for w in of_parts
        ]
        errors.append(np.stack(lost, axis=1) * (FORECAST_DOUBT if len(ends) == 1 else 1))
        linear = np.column_stack([np.interp(times, days[ends], unit) for unit in np.eye(len(ends))])
        mean.append((anchors, of_parts[0]))
        detail.append((anchors, of_parts[1]))
        nearest.append((ends, linear))
    first, second, third = (_sparse(blocks, len(days)) for blocks in (mean, detail, nearest))
    return Weights(first, second, third, np.concatenate(errors).clip(0))
