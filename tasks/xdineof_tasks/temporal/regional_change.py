"""How one region changes with time: its cycles, and the variograms of what they leave."""

from dataclasses import dataclass

import numpy as np

from xdineof_tasks.temporal import cycles, kriging
from xdineof_tasks.temporal.cycles import WAVES, Clock

WIDER_PAIRS = 15
"""A season with this many pairs of successive images gives itself and the year equal weight."""


@dataclass(frozen=True)
class RegionalChange:
    shown: np.ndarray
    """Whether the region shows each of the `WAVES`."""
    variances: np.ndarray
    """The variance of each of `kriging.terms`, as (part, term, season)."""
    observations: float
    """How many values this was measured on."""


def _seasonal(values: np.ndarray, seasons: np.ndarray) -> np.ndarray:
    """Return the (part, season) change between successive images, over that of the whole year."""
    parts, weights = kriging.pair_sums(values, 1)
    parts = parts.clip(0) / (parts.clip(0) @ weights / weights.sum() + 1e-20)[:, None]
    shares = (seasons[1:] == seasons[1:].max(axis=1, keepdims=True)) * weights[:, None]
    return (parts @ shares + WIDER_PAIRS) / (shares.sum(axis=0) + WIDER_PAIRS)


def _cycle_factors(scales: np.ndarray, periods: np.ndarray, days: np.ndarray) -> np.ndarray:
    """Return the factor on each term for the cycles that were taken out.

    A cycle that is fitted to n turns takes up 1 / n of some terms, and is wrong by as much.
    """
    factors = np.ones(len(scales))
    for period in np.unique(periods):
        turns = max(len(np.unique(np.floor((days - days[0]) / period))), 1.5)
        # What is slower than a turn is nearly constant within it, and no part of a cycle.
        taken = np.minimum(16 * scales / period, 1) * np.minimum(period / scales, 1)
        factors *= 1 + 2 * taken / (turns - 1)
    return np.tile(factors, 2)


def measure(
    days: np.ndarray,
    clock: Clock | None,
    seasons: np.ndarray,
    scales: np.ndarray,
    noise: float,
    removed_periods: np.ndarray,
    values: np.ndarray,
) -> RegionalChange:
    """Measure the (image, pixel) `values` of a sample of one region.

    `seasons` holds each image's share in each season, and `removed_periods` the periods of any
    fitted cycles that were taken out of the values before.
    """
    shown = np.zeros(len(WAVES), bool)
    seen = np.flatnonzero((values == values).any(axis=1))
    values, days = values[seen], days[seen]
    if not kriging.has_pairs(values):
        return RegionalChange(shown, np.zeros((2, 2 * len(scales), seasons.shape[1])), 0.0)
    if clock:
        shown, values = cycles.find(values, clock.at(seen))
    variances = kriging.fit(*kriging.measure(values, days), scales, noise)
    variances *= _cycle_factors(scales, np.append(WAVES[shown, 0], removed_periods), days)
    variances = variances[:, :, None] * _seasonal(values, seasons[seen])[:, None]
    return RegionalChange(shown, variances, float(np.count_nonzero(values == values)))
