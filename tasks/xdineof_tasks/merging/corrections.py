"""Match one scene to the sources before it, and learn from hidden values how far to go.

Those sources together are the anchor. A scene's difference from the anchor is taken apart into an
offset and two smooth maps, which reach out from the cells that both observe. A gain acts on what
the scene shows beyond the source's usual field. In a trial, half of the anchor is hidden, and the
correction from the other half has to predict it. The correction is linear in all its parts, so
sums of products from the trials are enough to choose how much of each to take.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xdineof_tasks.gains import GROUPS, Gain
from xdineof_tasks.merging.scenes import CellImage, box_sums, mean_of_neighbours

SCALES = ((39, 30.0), (9, 10.0))
"""For each smooth map, the side of the square that is averaged over twice, in cells, and the
number of shared cells in such a square at which half of the difference is taken."""
HIDDEN_SIDE = 24
"""The anchor is hidden in the squares of a chessboard, each of at most so many cells a side."""
MOST_SHARES = (1.2, 3.0, 3.0)
"""The largest factors on a scene's offset and on its two smooth maps of differences. Those maps
understate the bias where sensors share few cells, so their factors may exceed one."""
GAINS = np.arange(0.3, 1.51, 0.05)
PRIOR_CELLS = 30
"""With few hidden values, a scene is corrected by its offset alone. That default weighs as much as
this many values."""
FEWEST_TRIALS, FEWEST_CELLS = 4, 200
LEAST_CORRELATION = 0.1
"""A source whose detail follows the anchor's less than this is taken for noise."""

# The terms of a trial: the difference and its three parts, the same for the detail of the
# neighbouring cells, the cell's own detail, and the error variances of the scene and the anchor.
DIFFERENCE, PARTS, DETAIL, DETAIL_PARTS = 0, slice(1, 4), 4, slice(5, 8)
OWN_DETAIL, VARIANCE, ANCHOR_VARIANCE, ONE, TERMS = range(8, 13)
TRIAL_SHAPE = 2, TERMS + 1, TERMS
"""For each half of the chessboard, weighted sums of products, and a last row with their count."""


@dataclass(frozen=True)
class Correction:
    gain: float = 1.0
    shares: tuple[float, ...] = (1.0, 0.0, 0.0)
    """How much is taken of the offset, and of each smooth map."""
    unexplained: float = 0.0
    """The error variance that a corrected scene has beyond its noise."""
    unmatched: float = 0.0
    """The error variance, beyond its noise, of a scene that overlaps no earlier source."""
    is_noise: bool = False
    """Whether the source tells nothing of the hidden values, and so is left out."""

    def weights(self) -> np.ndarray:
        """Return the weights by which the terms of a trial add up to the remaining miss."""
        weights = np.zeros(TERMS)
        weights[DIFFERENCE], weights[PARTS] = 1, np.negative(self.shares)
        weights[DETAIL : DETAIL_PARTS.stop] = (1 - self.gain) * weights[:DETAIL]
        return weights


class _Parts(NamedTuple):
    layers: list[np.ndarray]
    """The offset and the smooth maps."""
    support: np.ndarray
    """From 0 where the anchor tells nothing of them, to 1."""


def _parts(
    difference: np.ndarray, weights: np.ndarray, offset_variance: float, scales: int
) -> _Parts:
    """Split the difference between the earlier sources and a scene into an offset and smooth maps.

    The difference is NaN where either has no value.
    """
    shared = np.isfinite(difference)
    left, total = np.where(shared, difference, 0), float(weights[shared].sum(dtype=float))
    support = np.array(total / (total + 1 / offset_variance))
    offset = np.sum(weights[shared] * left[shared], dtype=float) / (total + 1 / offset_variance)
    layers = [np.full(left.shape, offset)]
    for side, half_cells in SCALES[:scales]:
        left = (left - layers[-1]) * shared
        sums, cells = (box_sums(box_sums(layer, side), side) / side**2 for layer in (left, shared))
        layers.append(sums / (cells + half_cells))
        if len(layers) == 2:
            support = np.minimum(support, 2 * cells / (cells + half_cells)).clip(0)
    return _Parts(layers, support)


def _detail(values: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Return the mean anomaly of the eight cells around each, on which a source's gain acts.

    The cell itself is left out, or its noise would make the fitted gain too low.
    """
    return np.nan_to_num(mean_of_neighbours(values - usual))


def corrected(
    scene: CellImage,
    anchor: CellImage,
    usual: np.ndarray,
    offset_variance: float,
    correction: Correction,
) -> CellImage:
    values = scene.values
    if correction.gain != 1:
        values = values - (1 - correction.gain) * _detail(values, usual)
    scales = len(SCALES) * any(correction.shares[1:])
    weights = 1 / (scene.variance + anchor.variance)
    layers, support = _parts(anchor.values - values, weights, offset_variance, scales)
    values = values + sum(
        share * part for share, part in zip(correction.shares, layers, strict=False)
    )
    unmatched = max(correction.unmatched, correction.unexplained + offset_variance)
    remaining = support * correction.unexplained + (1 - support) * unmatched
    return replace(scene, values=values, variance=scene.variance + remaining)


def chessboard(image: CellImage, grid_shape: tuple[int, int], step: int) -> np.ndarray:
    """Return the squares to hide first. They move from one time step to the next."""
    side = int(np.clip(min(grid_shape) // 3, 2, HIDDEN_SIDE))
    rows, columns = (np.arange(part.start, part.stop) for part in image.window)
    return ((rows[:, None] + 7 * step) // side + (columns + 11 * step) // side) % 2 == 0


def trial(
    scene: CellImage,
    anchor: CellImage,
    usual: np.ndarray,
    offset_variance: float,
    squares: np.ndarray,
) -> np.ndarray:
    """Hide the anchor in the `squares`, and then outside them. Return the sums of both trials."""
    sums, difference = np.zeros(TRIAL_SHAPE), anchor.values - scene.values
    if not (shared := np.isfinite(difference)).any():
        return sums
    detail, weights = _detail(scene.values, usual), 1 / (scene.variance + anchor.variance)
    for half, hidden in zip(sums, (shared & squares, shared & ~squares), strict=True):
        layers = []
        for term in (difference, detail):
            visible = np.where(shared & ~hidden, term, np.nan)
            layers += [term, *_parts(visible, weights, offset_variance, len(SCALES)).layers]
        layers += [scene.values - usual, scene.variance, anchor.variance, np.ones(shared.shape)]
        terms = np.array([layer[hidden] for layer in layers], float)
        half[:TERMS], half[TERMS] = terms * weights[hidden] @ terms.T, np.count_nonzero(hidden)
    return sums


def _squares(products: np.ndarray, correction: Correction) -> np.ndarray:
    weights = correction.weights()
    return np.asarray(products @ weights @ weights)


def _fitted(products: np.ndarray, cells: float, parts: int, gains: np.ndarray) -> Correction:
    """Find the best of these gains, with the best shares of the first few `parts`."""
    candidates = []
    for gain in gains.tolist():
        mixing = np.hstack([np.eye(DETAIL), (1 - gain) * np.eye(DETAIL)])
        gram = mixing @ products[:OWN_DETAIL, :OWN_DETAIL] @ mixing.T
        inner, prior = gram[1 : parts + 1, 1 : parts + 1], np.eye(parts)[0]
        ridge = np.diag(inner.diagonal() * PRIOR_CELLS / cells + 1e-9 * gram[0, 0] + 1e-300)
        shares = np.linalg.solve(inner + ridge, gram[0, 1 : parts + 1] + ridge @ prior)
        padded = np.pad(shares.clip(0, MOST_SHARES[:parts]), (0, len(SCALES) + 1 - parts))
        candidates.append(Correction(round(gain, 6), tuple(padded.tolist())))
    return min(candidates, key=lambda candidate: float(_squares(products, candidate)))


def _beyond_noise(groups: np.ndarray, correction: Correction) -> float:
    """Return the variance of the misses that noise does not explain, less its standard error."""
    weights = groups[:, ONE, ONE]
    excess = (
        _squares(groups, correction) - groups[:, ONE, VARIANCE] - groups[:, ONE, ANCHOR_VARIANCE]
    )
    mean = excess.sum() / weights.sum()
    return float(max(mean - np.linalg.norm(excess - mean * weights) / weights.sum(), 0))


def _is_noise(products: np.ndarray, cells: float) -> bool:
    """Say whether a source's anomalies are unrelated to those of the sources before it.

    The answer is no if those sources are themselves too noisy or too sparse to judge by.
    """
    means = products[ONE] / products[ONE, ONE]
    covariance = products / products[ONE, ONE] - np.outer(means, means)
    of_scene = covariance[OWN_DETAIL, OWN_DETAIL]
    common = of_scene + covariance[OWN_DETAIL, DIFFERENCE]
    of_anchor = 2 * common - of_scene + covariance[DIFFERENCE, DIFFERENCE]
    can_tell = cells >= FEWEST_CELLS and of_anchor > 2 * means[ANCHOR_VARIANCE]
    return bool(can_tell and common < LEAST_CORRELATION * np.sqrt(abs(of_scene * of_anchor)))


def choose(trials: np.ndarray) -> Correction:
    """Choose a source's correction from the trials of a record, given in order of time.

    The smooth maps and the gain are each taken only if they are a clear gain in trials that they
    were not fitted to.
    """
    trials = trials.reshape(-1, *TRIAL_SHAPE[1:])
    if not len(trials := trials[trials[:, TERMS, 0] > 0]):
        return Correction()
    sums = np.array([part.sum(axis=0) for part in np.array_split(trials, min(len(trials), GROUPS))])
    groups, cells = sums[:, :TERMS], float(sums[:, TERMS, 0].sum())
    whole = groups.sum(axis=0)

    def unseen_squares(parts: int, gains: np.ndarray) -> np.ndarray:
        return np.array([_squares(g, _fitted(whole - g, cells, parts, gains)) for g in groups])

    parts, gains = 1, np.ones(1)
    if len(groups) >= FEWEST_TRIALS:
        before = unseen_squares(parts, gains)
        for option in ("maps", "gain"):
            tried = (len(SCALES) + 1, gains) if option == "maps" else (parts, GAINS)
            after = unseen_squares(*tried)
            if Gain.of_groups(np.abs([before, after]).T).is_clear:
                (parts, gains), before = tried, after
    best = _fitted(whole, cells, parts, gains)
    return replace(
        best,
        unexplained=_beyond_noise(groups, best),
        unmatched=_beyond_noise(groups, replace(best, shares=(0.0,) * len(best.shares))),
        is_noise=_is_noise(whole, cells),
    )
