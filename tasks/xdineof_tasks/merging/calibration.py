"""Each source's noise, its slow bias and how much its scenes jump, from a record's summaries."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls
from scipy.sparse.csgraph import connected_components

from xdineof_tasks.merging import bias_maps
from xdineof_tasks.merging.bias_maps import Differences
from xdineof_tasks.merging.overlaps import NARROW, WILD, Boxes, StepSummary, pairs_of
from xdineof_tasks.merging.scenes import robust_std

UNKNOWN_NOISE = 0.1
"""A source that gives no clue to its noise is given this share of the field's spread."""
MOST_CELLS = 100
"""The cells of one box in one time step count as at most this many independent observations."""
LEAST_OFFSET = 0.1
"""Scenes are taken to be offset by at least this share of their noise."""


class SlowFields(NamedTuple):
    """Maps for one time step, as (source, box)."""

    bias: np.ndarray
    bias_variance: np.ndarray
    usual: np.ndarray
    """What the source shows in the weeks around, without its bias. Its gain acts on the rest."""


@dataclass(frozen=True, eq=False)
class Traits:
    """What holds of each source throughout a record."""

    order: list[int]
    """The reference, and then the others from the steadiest on. Each is matched to those before."""
    noise: np.ndarray
    """The error variance of a pixel."""
    offset_variance: np.ndarray
    """The variance of the offsets of its scenes, about its slow bias."""
    disagreement: np.ndarray
    """The variance of its differences from the other sources, cell by cell."""
    has_overlap: np.ndarray
    is_tied: np.ndarray
    """Whether overlaps link it to the reference, if only through other sources."""
    finely_seen: np.ndarray
    """For each box, whether narrow pixels have covered half as many cells as it has."""


@dataclass(frozen=True, eq=False)
class Calibration:
    traits: Traits
    knots: np.ndarray
    at_knots: SlowFields

    def on(self, day: float) -> SlowFields:
        return SlowFields(*(bias_maps.between_knots(f, self.knots, day) for f in self.at_knots))


class _Disagreement(NamedTuple):
    """The variances of the difference of two sources."""

    within: float
    """Among the cells of one time step."""
    between: float
    """From one time step to the next."""
    between_error: float
    """The standard error of `between`."""


def _disagreement(
    differences: np.ndarray, overlap: np.ndarray, scatter: np.ndarray
) -> _Disagreement:
    """Measure how much the difference of two sources varies within time steps and between them.

    The `differences` and the `overlap` are (step, box), and the `scatter` is (step).
    """
    cells = overlap.sum(axis=1, dtype=float)
    if not (met := cells > 0).any():
        return _Disagreement(0.0, 0.0, np.inf)
    means = (differences * overlap).sum(axis=1)[met] / (cells := cells[met])
    deviations = means - np.median(means)
    total = robust_std(deviations) ** 2
    if not (several := cells > 1).any():
        return _Disagreement(total, 0.0, np.inf)
    within = robust_std(np.sqrt(scatter[met][several])) ** 2
    # A step in which the sources share few cells says little, since its mean is mostly noise.
    expected = within / cells + max(total - within * np.mean(1 / cells), 0) + 1e-30
    weights, squares = expected**-2.0, np.minimum(deviations**2, WILD**2 * expected)
    between = max(np.average(squares - within / cells, weights=weights), 0)
    return _Disagreement(within, between, np.sqrt(2 / weights.sum()))


def _disagreements(summary: StepSummary, differences: np.ndarray) -> list[_Disagreement]:
    return [
        _disagreement(differences[:, pair], summary.overlap[:, pair], summary.scatter[:, pair])
        for pair in range(differences.shape[1])
    ]


def _weighted(summary: StepSummary, differences: np.ndarray, floor: float) -> Differences:
    """Give each difference its inverse variance, and a wild one no weight."""
    weights = np.zeros(differences.shape)
    for pair, apart in enumerate(_disagreements(summary, differences)):
        if (met := summary.overlap[:, pair] > 0).any():
            cells, means = summary.overlap[:, pair][met], differences[:, pair][met]
            variance = apart.within * (1 / MOST_CELLS + 1 / cells) + apart.between + floor
            misses = (means - np.median(means)) / np.sqrt(variance)
            weights[:, pair][met] = (np.abs(misses) <= WILD * max(robust_std(misses), 1)) / variance
    return Differences(differences, weights)


def _jumps(summary: StepSummary, differences: np.ndarray) -> np.ndarray:
    """Return by how much each pair's whole difference departs in each step, as (step, pair)."""
    apart = np.reshape(_disagreements(summary, differences), (-1, 3))
    cells, sums = summary.overlap.sum(axis=2), (differences * summary.overlap).sum(axis=2)
    weights = apart[:, 1] / (apart[:, 0] + apart[:, 1] * cells + 1e-30)
    usual = (weights * sums).sum(axis=0) / ((weights * cells).sum(axis=0) + 1e-30)
    return np.asarray(weights * (sums - usual * cells))


def _noise(summary: StepSummary, disagreements: list[_Disagreement], spread: float) -> np.ndarray:
    """Return the noise variance of one pixel of each source.

    Buoys have no neighbouring pixels to measure it by. Theirs is the variance of their differences
    from a sensor, less that sensor's noise.
    """
    sums, counts = summary.noise.sum(axis=0, dtype=float).T
    measured = sums / np.where(sums > 0, counts, np.nan)
    share = np.maximum(summary.noise_share.sum(axis=0), 1e-9)
    share /= np.maximum(np.count_nonzero(summary.noise_share, axis=0), 1)
    from_pairs = np.full(len(measured), np.nan)
    for pair, apart in zip(pairs_of(len(measured)), disagreements, strict=True):
        for source, other in (pair, pair[::-1]) if apart.within > 0 else ():
            of_other = np.nan_to_num(measured[other] * share[other], nan=apart.within / 2)
            left = max(apart.within - of_other, apart.within / 10) / share[source]
            from_pairs[source] = np.fmin(from_pairs[source], left)
    noise = np.where(np.isnan(measured), from_pairs, measured)
    return np.maximum(np.nan_to_num(noise, nan=(UNKNOWN_NOISE * spread) ** 2), (1e-4 * spread) ** 2)


def _offset_variances(
    summary: StepSummary, disagreements: list[_Disagreement], free: list[int]
) -> np.ndarray:
    """The jumps of two sources add up in their difference, and the reference has none.

    Each variance is lowered by its standard error, so that a steady source is left alone.
    """
    variances = np.zeros(sources := summary.scenes.shape[1])
    weights = np.array([1 / (apart.between_error + 1e-30) for apart in disagreements])
    if free and weights.any():
        unit = 1 / weights.max()
        design = np.abs(bias_maps.signs_of_pairs(sources))[:, free] * (unit * weights[:, None])
        fitted = nnls(design, unit * weights * [apart.between for apart in disagreements])[0]
        errors = unit * np.linalg.norm(np.linalg.pinv(design), axis=1)
        variances[free] = np.maximum(fitted - errors, 0)
    # The offsets of several scenes in one time step partly cancel.
    return variances * summary.scenes.sum(axis=0) / np.count_nonzero(summary.scenes, axis=0).clip(1)


def _usual(summary: StepSummary, days: np.ndarray, knots: np.ndarray, boxes: Boxes) -> np.ndarray:
    """Smooth each source's own means over some weeks and over neighbouring boxes."""
    nearby = boxes.correlations(1.0) + 1e-6
    counts = summary.counts.astype(float)
    sums, maps = counts * summary.means, []
    for knot in knots:
        shares = bias_maps.window_shares(days, knot) + 1e-9
        total, count = (np.tensordot(shares, layer, 1) @ nearby for layer in (sums, counts))
        maps.append(total / (count + 1e-300))
    return np.array(maps)


def calibrate(summary: StepSummary, days: np.ndarray, reference: int, boxes: Boxes) -> Calibration:
    """Fit each source's noise and slow bias to the summaries of time steps on ascending `days`."""
    sources = summary.means.shape[1]
    signs, knots = bias_maps.signs_of_pairs(sources), bias_maps.knots_of(days)
    meet = signs[summary.overlap.any(axis=(0, 2))] != 0
    families = connected_components(meet.T @ meet, directed=False)[1]
    # In a family of sources that never meets the reference, the first stands in for it.
    fixed = {families[source]: source for source in (*reversed(range(sources)), reference)}
    free = sorted(set(range(sources)) - set(fixed.values()))
    seen = summary.means[summary.counts > 0]
    spread = float(seen.std(dtype=float)) or float(np.abs(seen).max(initial=0)) or 1.0
    floor = (1e-4 * spread) ** 2

    steadied = summary.differences
    for _ in range(2):  # The first map shows the jumps of whole scenes, which blur it.
        whole = _weighted(summary, steadied, floor).pooled(np.ones(len(days)))
        constant = bias_maps.fit([whole], sources, free, boxes)
        remaining = summary.differences - signs @ constant.biases[0]
        steadied = summary.differences - _jumps(summary, remaining)[..., None]
    weighted = _weighted(summary, remaining, floor)
    windows = [weighted.pooled(bias_maps.window_shares(days, knot)) for knot in knots]
    bias = constant.biases + bias_maps.fit(windows, sources, free, boxes).biases

    disagreements = _disagreements(summary, remaining)
    noise = _noise(summary, disagreements, spread)
    offsets = _offset_variances(summary, disagreements, free)
    apart = np.array([each.within + each.between for each in disagreements])
    narrow_cells = np.einsum("ts,tsb->b", summary.cover >= NARROW, summary.counts)
    traits = Traits(
        order=sorted(
            range(sources), key=lambda s: (s != reference, s in free, offsets[s], noise[s])
        ),
        noise=noise,
        offset_variance=np.maximum(offsets, LEAST_OFFSET**2 * noise),
        disagreement=np.maximum((np.abs(signs) * apart[:, None]).max(axis=0, initial=0), noise),
        has_overlap=meet.any(axis=0),
        is_tied=families == families[reference],
        finely_seen=narrow_cells >= 0.5 * np.prod(boxes.grid_shape) / boxes.count,
    )
    usual = _usual(summary, days, knots, boxes) - bias
    uncertain = np.broadcast_to(constant.variances, bias.shape)
    return Calibration(traits, knots, SlowFields(bias, uncertain, usual))
