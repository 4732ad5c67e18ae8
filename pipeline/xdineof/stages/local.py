"""Local space-time OI (K2), fanned out over tiles."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xdineof.cubes.fields import Field
from xdineof.cubes.lattice import Lattice, Regional
from xdineof.cubes.record import Record
from xdineof.cubes.tiles import Mosaic, Tile
from xdineof.execution.job import Job
from xdineof.stages import tiles
from xdineof.stages.compare import Points
from xdineof.stages.tiles import Index, Probe
from xdineof_tasks.local import solver
from xdineof_tasks.local.covariance import Covariance

ROUGH_TOLERANCE = 0.008
"""Of the solves that only weigh candidates or give a first fill."""


@dataclass(frozen=True)
class LocalModel:
    covariance: Covariance
    """Of the whole domain."""
    regional: Regional | None = None
    """The covariance's variances, flattened, and then its noise, for each region and season."""

    def at_points(
        self, probe: Probe, training: Record, backgrounds: Sequence[Field], rough: bool = False
    ) -> Points:
        """Each background plus the local OI of its residuals, at the validation points."""
        return probe(partial(self._on(training, rough).corrected, backgrounds, training.anomaly))

    def analyse(self, job: Job, record: Record, residual: Field, rough: bool = False) -> Mosaic:
        analyse = partial(self._on(record, rough).analyse, residual)
        return tiles.mosaic(job, record, analyse, tiles.NARROW_HALOS if rough else ())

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
        return _TileSolver(
            self, lattice, record.precision, ROUGH_TOLERANCE if rough else solver.TOLERANCE
        )


@dataclass(frozen=True, eq=False)
class _TileSolver:
    model: LocalModel
    lattice: Lattice | None
    precision: Field
    tolerance: float

    def covariance(self, tile: Tile) -> Covariance:
        whole = self.model.covariance
        if not (self.lattice and self.model.regional):
            return whole
        own = self.lattice.mean(self.model.regional, (tile.times, *tile.area.patch)).astype(float)
        return replace(whole, variances=own[:-1].reshape(whole.variances.shape), noise=own[-1])

    def analyse(self, residual: Field, tile: Tile) -> np.ndarray:
        return self._solver(tile)(tile.read(residual), tile.read(self.precision))

    def corrected(
        self, backgrounds: Sequence[Field], values: Field, tile: Tile, index: Index
    ) -> Iterator[np.ndarray]:
        solve, observed, precision = (
            self._solver(tile),
            tile.read(values),
            tile.read(self.precision),
        )
        for large in map(tile.read, backgrounds):
            yield large[index] + solve(observed - large, precision)[index]

    def _solver(self, tile: Tile) -> solver.Solver:
        return solver.Solver(self.covariance(tile), tile.axes, self.tolerance)
