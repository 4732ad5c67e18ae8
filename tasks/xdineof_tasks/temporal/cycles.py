"""Daily, tidal and yearly cycles: which of them a record shows, and their harmonics."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xdineof_tasks.census import without_gaps

YEAR = 365.25
M2, N2, O1, K1 = (hours / 24 for hours in (12.4206012, 12.6583475, 25.8193417, 23.9344697))
WAVES = np.array(
    [(period, turns) for period in (YEAR, 1.0) for turns in (1, 2, 3, 4)]
    + [(M2, 1), (M2, 2), (N2, 1), (O1, 1), (K1, 1)]
)
"""The waves that are searched for, each as a period in days and its turns within that period.
Earlier ones explain what they can."""
FEWEST_TURNS, FEWEST_ALIASED_TURNS = 1.75, 3
PEAK, TIDAL_PEAK, OVERTONE_PEAK = 6.0, 12.0, 2.5
"""How many times the power of the neighbouring frequencies a wave must have."""
LEAST_SHARE = 0.005
"""The share of the variance that a wave must explain to count."""
LEAST_SPREAD = 0.1
"""Images at nearly one phase say nothing of a wave."""
WIDEST_GAP = 0.13
"""The longest unseen part of a cycle, as a share of its period, that harmonics may cross. Across a
longer one they would swing."""
LEAST_VARIANCE = 1e-3
"""A mixture of harmonics that varies less than this over the images cannot be fitted."""


@dataclass(frozen=True)
class Clock:
    days: np.ndarray
    year: np.ndarray
    """The share of its calendar's year that has passed at each time."""

    def phase(self, period: float) -> np.ndarray:
        return self.year if period == YEAR else self.days / period % 1

    def at(self, images: np.ndarray) -> "Clock":
        return Clock(self.days[images], self.year[images])


def _turning(phase: np.ndarray, turns: float) -> np.ndarray:
    return np.exp(2j * np.pi * turns * phase)


def _is_resolved(clock: Clock, period: float, turns: float) -> bool:
    days = clock.days
    span, step = days[-1] - days[0], float(np.median(np.diff(days)))
    spread = 1 - abs(_turning(clock.phase(period), turns).mean()) ** 2
    if span + step < FEWEST_TURNS * period or spread < LEAST_SPREAD:
        return False
    if period in (YEAR, 1.0):
        return step <= 1.1 * period / turns / 2
    # Daily passes see a tide as a slow beat, which must not be taken for the season.
    per_step = step * turns / period
    return step < 1.1 and abs(per_step - round(per_step)) * span / step >= FEWEST_ALIASED_TURNS


def _centred(values: np.ndarray, days: np.ndarray, length: float) -> np.ndarray:
    """Subtract each series' mean in stretches of about that `length`, and put zero in the gaps."""
    pieces = max(int((days[-1] - days[0]) / length), 1)
    starts = np.searchsorted(days, np.linspace(days[0], days[-1], pieces + 1)[1:-1])
    parts = []
    for part in np.split(values, starts):
        counts = np.maximum(np.count_nonzero(part == part, axis=0), 1)
        parts.append(without_gaps(part - without_gaps(part).sum(axis=0) / counts))
    return np.concatenate(parts)


def _peak(values: np.ndarray, clock: Clock, period: float, turns: float) -> tuple[float, float]:
    """A wave's power over that of its neighbours, and its share of the variance."""
    days = clock.days
    step = float(np.median(np.diff(days)))
    span = days[-1] - days[0] + step
    anomalies = _centred(values, days, max(6 * period, 60 * step))
    # As many on either side, so that a red spectrum is no peak.
    reach = int(np.clip(span / period - 0.74, 1, 5))
    beats = _turning((days - days[0]) / span, 1) ** np.arange(-reach, reach + 1)[:, None]
    waves = _turning(clock.phase(period), turns) * beats
    sums = np.vstack([waves.real, waves.imag]).astype(np.float32) @ anomalies
    counts = np.maximum(np.count_nonzero(values == values, axis=0), 1)
    power = (sums**2 / counts).sum(axis=1).reshape(2, -1).sum(axis=0)
    around = np.median(np.sqrt(power[:reach] * power[:reach:-1]))
    total = float(np.sum(anomalies**2, dtype=float)) + 1e-20
    return power[reach] / (around + 1e-9 * total), 2 * power[reach] / total


def _without(values: np.ndarray, design: np.ndarray) -> np.ndarray:
    """What a constant and the columns of `design` leave of each series."""
    design = np.column_stack([np.ones(len(design)), design])
    size, seen = design.shape[1], (values == values).astype(float)
    products = (design[:, :, None] * design[:, None]).reshape(len(design), -1)
    normal = (seen.T @ products).reshape(-1, size, size) + np.diag([1e-6] + [0.1] * (size - 1))
    coefficients = np.linalg.solve(normal, (without_gaps(values).T @ design)[..., None])[..., 0]
    return (values - design @ coefficients.T).astype(np.float32)


class WaveSearch(NamedTuple):
    shown: np.ndarray
    """Whether the series show each of the `WAVES`."""
    rest: np.ndarray
    """The series without those waves."""


def find(values: np.ndarray, clock: Clock) -> WaveSearch:
    """Search (image, series) values for the `WAVES`."""
    shown, rest = np.zeros(len(WAVES), bool), values
    for index, (period, turns) in enumerate(WAVES if len(values) > 4 else ()):
        if not _is_resolved(clock, period, turns):
            continue
        peak, share = _peak(rest, clock, period, turns)
        needed = PEAK if period in (YEAR, 1.0) else TIDAL_PEAK
        if shown[WAVES[:, 0] == period].any():
            needed = OVERTONE_PEAK
        if peak > needed and share > LEAST_SHARE:
            shown[index] = True
            rest = _without(values, harmonics(WAVES[shown], clock, np.zeros((0, 3))))
    return WaveSearch(shown, rest)


def unseen(waves: np.ndarray, clock: Clock) -> np.ndarray:
    """(gap, 3): the period, first phase and length of each part of a cycle that has no image."""
    gaps = [np.zeros((0, 3))]
    for period in np.unique(waves[:, 0]):
        phases = np.sort(clock.phase(period))
        lengths = np.diff(phases, append=phases[0] + 1)
        gaps.append(np.column_stack([0 * phases + period, phases, lengths])[lengths > WIDEST_GAP])
    return np.vstack(gaps)


def _bridged(clock: Clock, period: float, turns: float, gaps: np.ndarray) -> np.ndarray:
    phase = clock.phase(period)
    wave = _turning(phase, turns)
    for _, first, length in gaps[gaps[:, 0] == period]:
        share = (phase - first) % 1 / length
        start, end = _turning(np.array([first, first + length]), turns)
        wave = np.where(share < 1, start + share * (end - start), wave)
    return wave


def harmonics(waves: np.ndarray, clock: Clock, gaps: np.ndarray) -> np.ndarray:
    """(image, 2 x wave): cosines, then sines. They cross the `unseen` gaps in straight lines."""
    turning = np.column_stack([_bridged(clock, period, turns, gaps) for period, turns in waves])
    return np.hstack([turning.real, turning.imag])


def doubt(clock: Clock, gaps: np.ndarray) -> np.ndarray:
    """The error variance of those straight lines, over the variance of the cycle where it is seen.

    The cycle may lie flat in a gap, or go on as a sine. This is between the two errors.
    """
    variances = np.zeros(len(clock.days))
    for period in np.unique(gaps[:, 0]):
        variances += (
            4 * abs(_turning(clock.phase(period), 1) - _bridged(clock, period, 1, gaps)) ** 2
        )
    return variances


@dataclass(frozen=True)
class CycleBasis:
    """Some waves as uncorrelated series of unit variance, on which each pixel can be regressed."""

    waves: np.ndarray
    """Some rows of `WAVES`."""
    gaps: np.ndarray
    """The parts of them that no image saw, as `unseen` gives them."""
    centre: np.ndarray
    """The mean of each harmonic."""
    rotation: np.ndarray
    """The matrix that turns the centred harmonics into those series."""

    @classmethod
    def fit(cls, waves: np.ndarray, clock: Clock, weights: np.ndarray) -> "CycleBasis":
        """The images' `weights` add up to one, and are zero where an image has no data."""
        gaps = unseen(waves, clock.at(weights > 0))
        terms = harmonics(waves, clock, gaps)
        variances, vectors = np.linalg.eigh(np.cov(terms.T, aweights=weights, bias=True))
        kept = variances >= min(LEAST_VARIANCE, variances[-1])
        return cls(waves, gaps, weights @ terms, vectors[:, kept] / np.sqrt(variances[kept]))

    def series(self, clock: Clock) -> np.ndarray:
        """Return the (image, series) values at these times."""
        return (harmonics(self.waves, clock, self.gaps) - self.centre) @ self.rotation

    def projection(self, clock: Clock, weights: np.ndarray) -> np.ndarray:
        """Return the (image, series) matrix that regresses a pixel on the series and a trend."""
        trend = np.vander((clock.days - weights @ clock.days) / np.ptp(clock.days), 2)
        design, root = np.hstack([self.series(clock), trend]), np.sqrt(weights)
        return (np.linalg.pinv(design * root[:, None], 1e-4) * root)[:-2].astype(np.float32).T
