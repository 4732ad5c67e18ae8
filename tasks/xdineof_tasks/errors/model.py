"""The error map of an analysis with a local OI, on one tile.

This approximates eq. 22 of Beckers et al. (2014). The error variance is that of the background,
plus for each of `unexplained.SCALES` its variance at that place and time, times the share of it
that the nearby observations leave unexplained. The wide scales are worked out on bins of 2 x 2
pixels.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xdineof_tasks.errors import remoteness, unexplained
from xdineof_tasks.local.binning import binned, interpolation
from xdineof_tasks.local.covariance import Axes
from xdineof_tasks.local.spectrum import along_space
from xdineof_tasks.local.water_changes import WaterChanges
from xdineof_tasks.local.waters import Shores

LEAST_SIGNAL = 0.02
"""The share of the small scales' variance that counts as signal, however large the noise."""
MOST_BACKGROUND = 2.0
"""How much calibration may add to the background's error variance, in units of the `ceiling`."""


@dataclass(frozen=True)
class ErrorParameters:
    """The numbers behind an error map that hold for the whole domain."""

    pixel: float
    """The side of a typical pixel."""
    step: float
    """The usual time between images, in days."""
    noise: float
    """The variance of a typical observation's noise."""
    ceiling: float
    """The variance of the small scales, which is their error far from any data."""
    weights: np.ndarray
    """The weight of each of the `levels` for each scale, as (level, scale + 1). The last column is
    for the part of the error that is the same at any distance from data."""
    background_weight: float = 1.0
    """The factor on the background's error variance."""
    noise_share: float = 0.0
    """The part of the `ceiling` that is noise, and so adds nothing to the error in a gap."""
    observed_factor: float = 1.0
    """The factor on the error variance at observed cells."""
    growth: np.ndarray | None = None
    """What a void adds where it is deeper than those of validation, as a `remoteness.table`."""

    @classmethod
    def uncalibrated(
        cls, pixel: float, step: float, noise: float, ceiling: float
    ) -> "ErrorParameters":
        """Give every gap the whole variance of the small scales as its error."""
        weights = np.zeros((3, len(unexplained.SCALES) + 1))
        weights[1, -1] = ceiling
        return cls(pixel, step, noise, ceiling, weights)


def levels(noise_factor: np.ndarray, usual: np.ndarray, ratio: np.ndarray) -> list[np.ndarray]:
    """Return the maps that a scale's error variance may be proportional to.

    They are the noise, the small scales' usual and current variance, and a geometric mean of
    those: a signal near the noise is lost whole, and a strong one only in part.
    """
    current = usual * ratio
    return [noise_factor, usual, current, np.sqrt((usual + current) * noise_factor)]


class Predictors(NamedTuple):
    """What the error at each of some points is predicted from."""

    noise_factor: np.ndarray
    """The noise variance there, over that of the domain."""
    usual: np.ndarray
    """The small scales' usual variance there, over that of the domain."""
    ratio: np.ndarray
    """The small scales' variance at that time, over their usual one."""
    background_variance: np.ndarray
    growth: np.ndarray
    """The entry of `ErrorParameters.growth` for the point's distance from data."""
    unexplained: np.ndarray
    """The share of each scale that the nearby observations leave, as (scale, point)."""

    @classmethod
    def from_rows(cls, rows: np.ndarray) -> "Predictors":
        """Undo `np.vstack(predictors)`, the form in which they travel."""
        return cls._make([*rows[:5], rows[5:]])


@dataclass(frozen=True, eq=False)
class TileErrors:
    """One tile's observations and maps. A map stands for a cube that never changes."""

    parameters: ErrorParameters
    axes: Axes
    values: np.ndarray
    """The observations, with NaN in the gaps."""
    residuals: np.ndarray
    """The observations less the large scales."""
    precision: np.ndarray
    """The weight of each cell's observation, relative to a typical one."""
    sea: np.ndarray
    activity: np.ndarray
    """The usual mean square of the residuals, over that of the domain."""
    noise_factor: np.ndarray
    variance_factor: np.ndarray
    """The calibrated factor on the error variance."""
    background_variance: np.ndarray
    """The error variance of the large scales, on the bins."""

    @cached_property
    def _weights(self) -> np.ndarray:
        """The precision, and zero in the gaps."""
        return ~np.isnan(self.residuals) * self.precision

    @cached_property
    def _signal(self) -> np.ndarray:
        """The `activity` without the noise."""
        noise = np.float32(self.parameters.noise_share) * self.noise_factor
        return np.maximum(self.activity - noise, np.float32(LEAST_SIGNAL) * self.activity)

    def _variance_ratio(self) -> np.ndarray:
        given = self.parameters
        noise = np.float32(given.noise_share) * self.noise_factor
        usual, noise = (binned(each) * np.float32(given.ceiling) for each in (self._signal, noise))
        return unexplained.variance_ratio(
            self.residuals, usual, noise, self.axes, given.pixel, given.step
        )

    def _unexplained(self, scales: Sequence[int]) -> Iterator[tuple[int, np.ndarray]]:
        shares = unexplained.shares(
            np.minimum(self._weights, 1),
            self.axes,
            self.parameters.pixel,
            self.parameters.step,
            scales,
        )
        return zip(scales, shares, strict=True)

    def _growth(self) -> np.ndarray:
        """Look up each bin's entry in the table of growth."""
        growth, shape = self.parameters.growth, self.background_variance.shape
        if growth is None:
            return np.zeros(shape, np.float32)
        steps = self.axes.days / self.parameters.step
        coarse = remoteness.look_up(growth, self._weights > 0, steps)
        return along_space(coarse, *map(interpolation, shape[1:]))

    def predictors(self, cells: tuple[np.ndarray, ...]) -> Predictors:
        """Return the predictors at these images, rows and columns of the tile."""
        bins = cells[0], cells[1] // 2, cells[2] // 2
        shares = [
            share[bins if unexplained.is_wide(scale) else cells]
            for scale, share in self._unexplained(range(len(unexplained.SCALES)))
        ]
        return Predictors(
            noise_factor=np.broadcast_to(self.noise_factor, self.values.shape)[cells],
            usual=np.broadcast_to(self._signal, self.values.shape)[cells],
            ratio=self._variance_ratio()[bins],
            background_variance=self.background_variance[bins],
            growth=self._growth()[bins],
            unexplained=np.array(shares),
        )

    def variance(self, gap_factors: np.ndarray | None = None) -> np.ndarray:
        """Return every cell's error variance. `gap_factors` raise it in each image's gaps."""
        variance = self._variance_in_gaps()
        if gap_factors is not None:
            variance *= gap_factors[:, None, None].astype(np.float32)
        self._raise_in_separate_waters(variance)
        # An observed cell's own observation lowers its error, as in an OI of that one value.
        given = self.parameters
        divisor = (self._weights > 0) * np.float32(1 / given.observed_factor - 1) + 1
        information = self._weights / (self.noise_factor * np.float32(given.noise))
        return variance / (divisor + variance * information * divisor)

    def _variance_in_gaps(self) -> np.ndarray:
        given, background, ratio = self.parameters, self.background_variance, self._variance_ratio()
        to_pixels = [interpolation(size) for size in self.values.shape[1:]]
        used = {*np.flatnonzero(given.weights[:, :-1].any(axis=0)).tolist(), unexplained.FAR}
        usual = binned(self._signal)
        on_bins, on_pixels = levels(binned(self.noise_factor), usual, ratio), []
        if not all(map(unexplained.is_wide, used)):
            on_pixels = levels(self.noise_factor, self._signal, along_space(ratio, *to_pixels))

        def variance_of(scale: int, maps: list[np.ndarray]) -> np.ndarray:
            terms = zip(given.weights[:, scale].astype(np.float32), maps, strict=False)
            return sum((weight * level for weight, level in terms if weight), np.zeros(1, "f4"))

        # A weight that suits well observed images may be far too large for an empty one.
        most = 2 * background + np.float32(MOST_BACKGROUND * given.ceiling) * usual
        wide = np.minimum(np.float32(given.background_weight) * background, most)
        wide, narrow = wide + variance_of(-1, on_bins), np.zeros_like(self._weights)
        for scale, share in self._unexplained(sorted(used)):
            if unexplained.is_wide(scale):
                wide += variance_of(scale, on_bins) * share
            else:
                narrow += variance_of(scale, on_pixels) * share
            if scale == unexplained.FAR:
                is_remote = np.square(np.square(share))
        variance = (narrow + along_space(wide, *to_pixels)) * self.variance_factor
        # No validation point lies in the most remote cells, so there the prior variance takes over.
        lacking = np.float32(given.ceiling) * usual + background - variance[:, ::2, ::2]
        variance += along_space(np.maximum(is_remote * lacking, self._growth() * usual), *to_pixels)
        return variance

    def _raise_in_separate_waters(self, variance: np.ndarray) -> None:
        """Data on another water say nothing of an image that does not see this one."""
        for water in Shores.of(self.sea).waters(self.values)[1:]:
            series = self.values[:, water]
            if changes := WaterChanges.of(series, self.axes.days, self.parameters.noise):
                variance[:, water] = np.maximum(variance[:, water], changes.errors()[:, None])

    def noise_variances(self) -> np.ndarray:
        """Return the noise variance of each observation, and NaN in the gaps."""
        noise = self.parameters.noise * self.noise_factor / self.precision
        return (noise + 0 * self.values).astype(np.float32)
