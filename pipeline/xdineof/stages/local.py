"""Local space-time OI (K2 of Beckers et al. 2014), fanned out over tiles."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xdineof.cubes.fields import Field
from xdineof.cubes.reads import with_reads
from xdineof.cubes.record import EVERYTHING, Demand, Record, Sampling
from xdineof.cubes.regional import Regional
from xdineof.cubes.tiles import Mosaic, Tile
from xdineof.execution.job import Job
from xdineof.stages import tiles
from xdineof.stages.tiles import NotedCube
from xdineof.stages.validation_tiles import AtPoints, Cells
from xdineof_tasks.lattice import Lattice
from xdineof_tasks.local import solver, tuning
from xdineof_tasks.local.analysis import FALLBACK_NOISE, TileAnalysis
from xdineof_tasks.local.covariance import Covariance

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Tuning:
    """What validation changes in the covariances that the variograms gave."""

    pixel: float
    regional: Regional
    """The two arguments of `tuning.tuned`, for each region."""


@dataclass(frozen=True)
class LocalModel:
    """The covariances of a local OI."""

    covariance: Covariance
    """The covariance of the whole domain."""
    regional: Regional | None = None
    """The covariance's variances, flattened, and then its noise, for each region and season."""
    tuning: Tuning | None = None
    across_images: bool = True
    """Whether an observation counts for other images too."""

    def trial(
        self, sampling: Sampling, values: Field, backgrounds: Sequence[Field], rough: bool = False
    ) -> AtPoints:
        """For validation tiles: each background plus the local OI of what it leaves of `values`.

        A `rough` solve stops sooner, and leaves out faint detail.
        """
        correct = partial(self.on(sampling, rough).corrected, backgrounds, values)
        return with_reads(correct, sampling.layout, values, sampling.sea, *backgrounds)

    def analyse(
        self,
        job: Job,
        sampling: Sampling,
        residual: Field,
        rough: bool = False,
        wanted: Demand = EVERYTHING,
    ) -> Mosaic:
        """Return the local OI of a field with gaps. See `added_variance` for its notes."""
        return tiles.mosaic(
            job,
            sampling,
            partial(self.on(sampling, rough).analyse, residual),
            [residual, sampling.precision, sampling.sea],
            tiles.NARROW_HALOS if rough else (),
            wanted,
        )

    def on(self, sampling: Sampling, rough: bool = False) -> "TileSolver":
        return TileSolver(self.covariances(sampling), sampling.precision, sampling.sea, rough)

    def covariances(self, sampling: Sampling) -> "TileCovariances":
        return TileCovariances(self, self.regional.lattice(sampling) if self.regional else None)


def added_variance(job: Job, record: Record, analysis: Mosaic) -> Field | None:
    """Warn of the tiles of a local OI that did not converge, and return what they add to its error.

    The result is None if all tiles converged.
    """
    if not analysis.notes:
        return None
    if not record.wanted.trial:
        first = record.time.label(min(image for _, image in analysis.notes))
        log.warning(
            "%s: the local OI did not converge in %d tiles, the first of which begins at %s. They "
            "are solved with %d times the noise, which smooths them, and their errors are raised",
            *(record.name, len(analysis.notes), first, FALLBACK_NOISE),
        )
    return tiles.notes_as_field(job, record, analysis)


@dataclass(frozen=True, eq=False)
class TileCovariances:
    """All that a task needs to know the covariance of a `LocalModel` on any tile of one record."""

    model: LocalModel
    lattice: Lattice | None

    def on(self, tile: Tile) -> Covariance:
        """Return the mean of the regional covariances over the tile."""
        model, covariance = self.model, self.model.covariance
        region = tile.times, *tile.area.patch
        if self.lattice and model.regional:
            mean = self.lattice.mean(model.regional.values, region).astype(float)
            variances = mean[:-1].reshape(covariance.variances.shape)
            covariance = replace(covariance, variances=variances, noise=mean[-1])
        if self.lattice and model.tuning:
            values = model.tuning.regional.values  # A trial has one node for the whole domain.
            lattice = replace(self.lattice, nodes=(1, values.shape[1], values.shape[2]))
            log_noise, tilt = lattice.mean(values, region).tolist()
            covariance = tuning.tuned(covariance, model.tuning.pixel, log_noise, tilt)
        return covariance if model.across_images else covariance.within_images()


@dataclass(frozen=True, eq=False)
class TileSolver:
    """All that a task needs to solve a `LocalModel` on any tile of one record."""

    covariances: TileCovariances
    precision: Field
    sea: Field
    rough: bool

    def on(self, tile: Tile) -> TileAnalysis:
        tolerance = solver.ROUGH_TOLERANCE if self.rough else solver.TOLERANCE
        sea = tile.read(self.sea, slice(0, 1))[0]
        return TileAnalysis(self.covariances.on(tile), tile.axes, sea, tolerance)

    def analyse(self, residual: Field, tile: Tile) -> NotedCube:
        analysis = self.on(tile)
        solve = analysis if self.rough else analysis.with_steps
        values = solve(tile.read(residual), tile.read(self.precision))
        return NotedCube(values, analysis.added_variance)

    def corrected(
        self, backgrounds: Sequence[Field], values: Field, tile: Tile, cells: Cells
    ) -> Iterator[np.ndarray]:
        solve, observed, precision = self.on(tile), tile.read(values), tile.read(self.precision)
        for background in map(tile.read, backgrounds):
            yield background[cells] + solve(observed - background, precision)[cells]
