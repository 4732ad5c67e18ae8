"""Error maps for the methods with a local OI: an approximation of Beckers et al. (2014), eq. 22."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from xdineof.cubes.fields import Field, LowRankVariance, Static, Stored
from xdineof.cubes.lattice import Interpolated, Regional
from xdineof.cubes.reads import with_reads
from xdineof.cubes.record import Record
from xdineof.cubes.tiles import Tile
from xdineof.execution.job import Array, Job
from xdineof.stages import error_fit, tiles
from xdineof.stages.tiles import Index
from xdineof.storage.fetching import Declared
from xdineof_tasks.local import remoteness, voids
from xdineof_tasks.local.binning import bin_means, interpolation
from xdineof_tasks.local.own_water import OwnChanges
from xdineof_tasks.local.spectrum import along_space
from xdineof_tasks.local.waters import Shores
from xdineof_tasks.reduced.normal import quadratic_forms

LEAST_SIGNAL = 0.02
"""The share of the activity that always counts as signal."""
MOST_RESOLVED = 2.0
"""How much calibration may add to the amplitudes' error variance, relative to the ceiling."""

Simulated = Callable[[Tile, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class ErrorModel:
    """Variance = the sum over scales of their variance here and now, times the share of it that
    nearby data leave unexplained."""

    pixel: float
    step: float
    activity: Array
    """(1, row, column): the usual variance of the small scales, relative to the domain's."""
    noise: float
    ceiling: float
    """The variance of the small scales, which is their error far from any data."""
    weights: np.ndarray
    """(level, scale + 1): the weight of each of `error_fit.levels`. The last column is the same at
    any distance from data."""
    resolved_weight: float
    correlation: np.ndarray
    """Shares at `correlogram.LENGTHS`, for the errors in gaps."""
    regional: Regional | None = None
    """For each region and season, the logs of factors on the variance, noise and activity."""
    noise_share: float = 0.0
    """The part of the activity that is noise, and so adds nothing to the error in a gap."""
    observed: float = 1.0
    """A factor on the variance at observed cells."""
    growth: np.ndarray | None = None
    """As `remoteness.table`: what a void adds, where it is deeper than those of validation."""

    def variance(
        self,
        job: Job,
        record: Record,
        large: Field,
        resolved: LowRankVariance,
        losses: np.ndarray | None = None,
    ) -> Field:
        """`losses` are factors on the variance in the gaps of each image."""
        terms = replace(ErrorTerms.of(self, record, large, resolved), losses=losses)
        return tiles.mosaic(job, record, terms.variance, terms.fields, wanted=record.wanted)


@dataclass(frozen=True, eq=False)
class ErrorTerms:
    """What is wide is worked out on the grid of half the resolution."""

    model: ErrorModel
    values: Field
    large: Field
    precision: Field
    sea: Field
    resolved: LowRankVariance
    """The error variance of the EOF amplitudes."""
    factors: list[Interpolated]
    losses: np.ndarray | None = None

    @classmethod
    def of(
        cls, model: ErrorModel, record: Record, large: Field, resolved: LowRankVariance
    ) -> "ErrorTerms":
        regional = model.regional or Regional(np.zeros((3, 1, 1), np.float32), 1)
        factors = Interpolated.layers(record, regional)
        return cls(model, record.anomaly, large, record.precision, record.sea, resolved, factors)

    @property
    def fields(self) -> list[Field]:
        """All that it reads of a tile."""
        maps = Static(self.model.activity), self.resolved, self.sea
        return [self.values, self.large, self.precision, *maps]

    def for_probe(self, record: Record) -> Declared:
        return with_reads(self.at_points, record.layout, *self.fields)

    def _factor(self, layer: int, tile: Tile) -> np.ndarray:
        """One map if it has no seasons, and else a cube."""
        own = self.factors[layer]
        return np.exp(tile.read(own, slice(0, 1) if len(own.values) == 1 else None))

    def _read(self, tile: Tile) -> tuple[np.ndarray, ...]:
        """The precisions, the factor on the noise, the signal's activity, and the binned variance
        ratio and `resolved`."""
        model, noisier = self.model, self._factor(1, tile)
        residual = tile.read(self.values - self.large)
        activity = tile.read(Static(model.activity), slice(0, 1)) * self._factor(2, tile)
        noise = np.float32(model.noise_share) * noisier
        signal = np.maximum(activity - noise, np.float32(LEAST_SIGNAL) * activity)
        usual, noise = (_binned(each) * np.float32(model.ceiling) for each in (signal, noise))
        covariances = self.resolved.covariances[tile.window_times]
        modes = int((2 * covariances.shape[1]) ** 0.5)
        patterns = _binned(tile.read(Stored(self.resolved.patterns), slice(0, modes)))
        resolved = quadratic_forms(patterns.reshape(modes, -1), covariances)
        return (
            ~np.isnan(residual) * tile.read(self.precision),
            noisier,
            signal,
            voids.variance_ratio(residual, usual, noise, tile.axes, model.pixel, model.step),
            resolved.reshape(-1, *patterns.shape[1:]),
        )

    def _unexplained(
        self, precision: np.ndarray, wanted: Sequence[int], tile: Tile
    ) -> Iterator[tuple[int, np.ndarray]]:
        shares = voids.unexplained_shares(
            np.minimum(precision, 1), tile.axes, self.model.pixel, self.model.step, wanted
        )
        return zip(wanted, shares, strict=True)

    def at_points(self, tile: Tile, index: Index) -> Iterator[np.ndarray]:
        precision, *maps, ratio, resolved = self._read(tile)
        noisier, usual = (np.broadcast_to(each, precision.shape)[index] for each in maps)
        bins = index[0], index[1] // 2, index[2] // 2
        yield from (noisier, usual, ratio[bins], resolved[bins])
        for scale, share in self._unexplained(precision, range(len(voids.SCALES)), tile):
            yield share[bins if voids.is_wide(scale) else index]
        yield self._growth(precision, tile)[bins]

    def _growth(self, precision: np.ndarray, tile: Tile) -> np.ndarray:
        """Binned, as the wide scales are."""
        images, *shape = (len(precision), *(-(-size // 2) for size in precision.shape[1:]))
        if self.model.growth is None:
            return np.zeros((images, *shape), np.float32)
        lost = remoteness.lost(self.model.growth, precision > 0, tile.days / self.model.step)
        return along_space(lost, *map(interpolation, shape))

    def variance(self, tile: Tile) -> np.ndarray:
        model, (precision, noisier, activity, ratio, resolved) = self.model, self._read(tile)
        rows, columns = map(interpolation, activity.shape[1:])
        used = sorted({*np.flatnonzero(model.weights[:, :-1].any(axis=0)).tolist(), voids.FAR})

        levels = {True: error_fit.levels(_binned(noisier), _binned(activity), ratio)}
        if not all(map(voids.is_wide, used)):
            levels[False] = error_fit.levels(noisier, activity, along_space(ratio, rows, columns))

        def variance_of(scale: int, wide: bool) -> np.ndarray:
            terms = zip(model.weights[:, scale].astype(np.float32), levels[wide], strict=False)
            return sum((weight * level for weight, level in terms if weight), np.zeros(1, "f4"))

        usual, narrow = levels[True][1], np.zeros_like(precision)
        # A weight that suits well observed images may be far too large for an empty one.
        most = 2 * resolved + np.float32(MOST_RESOLVED * model.ceiling) * usual
        wide = np.minimum(np.float32(model.resolved_weight) * resolved, most)
        wide = wide + variance_of(-1, True)
        for scale, share in self._unexplained(precision, used, tile):
            total = wide if voids.is_wide(scale) else narrow
            total += variance_of(scale, voids.is_wide(scale)) * share
            if scale == voids.FAR:
                remote = np.square(np.square(share))
        variance = (narrow + along_space(wide, rows, columns)) * self._factor(0, tile)
        # No validation point is that far from data, so there the prior variance takes over.
        lacking = np.float32(model.ceiling) * usual + resolved - variance[:, ::2, ::2]
        added = np.maximum(remote * lacking, self._growth(precision, tile) * usual)
        variance += along_space(added, rows, columns)
        if self.losses is not None:
            variance *= self.losses[tile.window_times, None, None].astype(np.float32)
        self._raise_in_separate_waters(variance, tile)
        divisor = (precision > 0) * np.float32(1 / model.observed - 1) + 1
        precision /= noisier * np.float32(model.noise)
        return variance / (divisor + variance * precision * divisor)

    def _raise_in_separate_waters(self, variance: np.ndarray, tile: Tile) -> None:
        """Data on another water say nothing of an image that does not see this one."""
        shores = Shores.of(tile.read(self.sea, slice(0, 1))[0])
        if not shores.crossings.size:
            return
        values = tile.read(self.values)
        for water in shores.waters(values)[1:]:
            if own := OwnChanges.of(values[:, water], tile.days, self.model.noise):
                variance[:, water] = np.maximum(variance[:, water], own.errors()[:, None])

    def at_observations(self, simulated: Simulated, tile: Tile) -> tuple[float, int]:
        """The sum of the simulated squared misses over their variances, and their number."""
        noise = self.model.noise * self._factor(1, tile) / tile.read(self.precision)
        noise = (noise + 0 * tile.read(self.values)).astype(np.float32)
        squares = (simulated(tile, noise) ** 2 / self.variance(tile))[noise == noise]
        return float(squares.sum(dtype=float)), len(squares)


def _binned(maps: np.ndarray) -> np.ndarray:
    return bin_means(bin_means(maps, 1), 2)
