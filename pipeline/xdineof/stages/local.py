"""Local space-time OI (K2), fanned out over tiles."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xdineof.cubes.fields import Field
from xdineof.cubes.lattice import Lattice, Regional
from xdineof.cubes.reads import with_reads
from xdineof.cubes.record import EVERYTHING, Demand, Record
from xdineof.cubes.regions import Region
from xdineof.cubes.tiles import Mosaic, Tile
from xdineof.execution.job import Job
from xdineof.stages import tiles
from xdineof.stages.compare import Points
from xdineof.stages.tiles import AtPoints, Index, Probe
from xdineof_tasks.local import solver
from xdineof_tasks.local.analysis import TileAnalysis
from xdineof_tasks.local.covariance import Covariance
from xdineof_tasks.local.spectrum import Spectrum

TILTED_PIXELS, PIVOT_PIXELS = (1, 60), 3


@dataclass(frozen=True)
class Tuning:
    """What validation changes in the covariances that variograms gave."""

    pixel: float
    regional: Regional
    """The log of a factor on the noise, and the power of its length that multiplies a variance."""

    def of(self, covariance: Covariance, lattice: Lattice, region: Region) -> Covariance:
        _, rows, columns = self.regional.values.shape  # A trial has one node for the whole domain.
        own = replace(lattice, nodes=(1, rows, columns))
        noise, tilt = own.mean(self.regional, region).tolist()
        pixels = np.sqrt(covariance.lengths.prod(axis=1)) / self.pixel
        factors = (pixels.clip(*TILTED_PIXELS) / PIVOT_PIXELS) ** tilt
        variances = covariance.variances * factors[:, None]
        return replace(covariance, variances=variances, noise=covariance.noise * np.exp(noise))


@dataclass(frozen=True)
class LocalModel:
    covariance: Covariance
    """Of the whole domain."""
    regional: Regional | None = None
    """The covariance's variances, flattened, and then its noise, for each region and season."""
    tuning: Tuning | None = None
    lasting: bool = True
    """Whether an observation counts for other images too."""

    def trial(
        self, training: Record, backgrounds: Sequence[Field], rough: bool = False
    ) -> AtPoints:
        """For a probe: each background plus the local OI of its residuals."""
        correct = partial(self._on(training, rough).corrected, backgrounds, training.anomaly)
        return with_reads(correct, training.layout, training.anomaly, training.sea, *backgrounds)

    def at_points(
        self, probe: Probe, training: Record, backgrounds: Sequence[Field], rough: bool = False
    ) -> Points:
        """Its `trial`, at the validation points."""
        return probe(self.trial(training, backgrounds, rough))

    def analyse(
        self,
        job: Job,
        record: Record,
        residual: Field,
        rough: bool = False,
        wanted: Demand = EVERYTHING,
    ) -> Mosaic:
        analyse = partial(self._on(record, rough).analyse, residual)
        return tiles.mosaic(
            job,
            record,
            analyse,
            [residual, record.precision, record.sea],
            tiles.NARROW_HALOS if rough else (),
            wanted,
        )

    def simulated(self, record: Record, seed: int) -> Callable[[Tile, np.ndarray], np.ndarray]:
        """Gives its misses on a field of its own covariance, seen with these noise variances."""
        return partial(self._on(record, False).simulated, seed)

    def describe(self) -> dict[str, float]:
        """The parameters of a single Gaussian scale."""
        (along_y, along_x), covariance = self.covariance.lengths[0], self.covariance
        return {
            "length_y": along_y,
            "length_x": along_x,
            "time_scale_days": covariance.time_terms[0, 0],
            "snr": covariance.variances[0, 0] / covariance.noise,
        }

    def _on(self, record: Record, rough: bool) -> "_TileSolver":
        lattice = Lattice.under(record, self.regional) if self.regional else None
        return _TileSolver(self, lattice, record.precision, record.sea, rough)


@dataclass(frozen=True, eq=False)
class _TileSolver:
    model: LocalModel
    lattice: Lattice | None
    precision: Field
    sea: Field
    rough: bool

    def covariance(self, tile: Tile) -> Covariance:
        model, found = self.model, self.model.covariance
        region = tile.times, *tile.area.patch
        if self.lattice and model.regional:
            own = self.lattice.mean(model.regional, region).astype(float)
            found = replace(found, variances=own[:-1].reshape(found.variances.shape), noise=own[-1])
        if self.lattice and model.tuning:
            found = model.tuning.of(found, self.lattice, region)
        return found if model.lasting else found.within_images()

    def analyse(self, residual: Field, tile: Tile) -> np.ndarray:
        own = self.on(tile)
        solve = own if self.rough else own.with_steps
        return solve(tile.read(residual), tile.read(self.precision))

    def corrected(
        self, backgrounds: Sequence[Field], values: Field, tile: Tile, index: Index
    ) -> Iterator[np.ndarray]:
        solve, observed, precision = (
            self.on(tile),
            tile.read(values),
            tile.read(self.precision),
        )
        for large in map(tile.read, backgrounds):
            yield large[index] + solve(observed - large, precision)[index]

    def simulated(self, seed: int, tile: Tile, noise: np.ndarray) -> np.ndarray:
        solve, rng = self.on(tile), np.random.default_rng(seed)
        spectrum = Spectrum.of(solve.covariance.pruned(), tile.axes)
        field, errors = rng.standard_normal((2, *noise.shape), np.float32)
        field = spectrum.to_grid(field * np.sqrt(spectrum.power))
        return solve(field + errors * np.sqrt(noise), tile.read(self.precision)) - field

    def on(self, tile: Tile) -> TileAnalysis:
        tolerance = solver.ROUGH_TOLERANCE if self.rough else solver.TOLERANCE
        sea = tile.read(self.sea, slice(0, 1))[0]
        return TileAnalysis(self.covariance(tile), tile.axes, sea, tolerance)
