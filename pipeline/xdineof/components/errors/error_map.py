"""The error map of a method with a local OI, calibrated on the misses at validation points.

`xdineof_tasks.errors.model` has the formula. This file measures the maps that go into it, fits it,
and works it out tile by tile.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xdineof.components.blend import Background
from xdineof.components.component import Component
from xdineof.components.filling import Filling
from xdineof.components.fitting import Fitting
from xdineof.components.reduced import scale_errors
from xdineof.cubes.cost import Cost
from xdineof.cubes.fields import Apply, Constant, Field, LowRankVariance, Static, Stored
from xdineof.cubes.geometry import Geometry
from xdineof.cubes.matrix import Matrix
from xdineof.cubes.outcome import Analysis
from xdineof.cubes.reads import with_reads
from xdineof.cubes.record import Record
from xdineof.cubes.regional import Interpolated, Regional, lattice_of
from xdineof.cubes.tiles import Tile
from xdineof.execution.job import Array, Job
from xdineof.reading import Series
from xdineof.settings import Settings
from xdineof.stages import means, tiles, windows
from xdineof.stages.local import TileSolver
from xdineof.stages.validation_tiles import Cells
from xdineof_tasks.ensembles.correlation_fit import CalibratedMisses
from xdineof_tasks.errors import fit, remoteness
from xdineof_tasks.errors.calibration import Score
from xdineof_tasks.errors.fit import ErrorFit, MissedPoints
from xdineof_tasks.errors.model import ErrorParameters, Predictors, TileErrors
from xdineof_tasks.lattice import Lattice
from xdineof_tasks.local.binning import binned
from xdineof_tasks.normal import quadratic_forms

FEWEST_POINTS = 30
"""With fewer validation points, the error map stays uncalibrated."""
REGION_PIXELS, SINGLE_IMAGE_PIXELS = 40, 192
"""The spacing of the regional factors. In one or two images, a small region has too few clouds."""
VALIDATED_SHARE, USUAL_GAP = 0.98, (2, 2)
"""The calibration is trusted as far from data as this share of its points lie, and at least for
so many time steps and bins."""
SIMULATED_TILES = 2
LEAST_OBSERVED_FACTOR = 0.2
CALIBRATION_BYTES = 100_000_000


@dataclass(frozen=True)
class ErrorModel:
    parameters: ErrorParameters
    activity: Array
    """The (1, row, column) map of the small scales' usual variance, relative to the domain's."""
    regional: Regional | None = None
    """The logs of three factors for each region and season: on the error variance, on the noise,
    and on the activity."""


@dataclass(frozen=True, eq=False)
class _ErrorFields:
    """The fields that an error map is made of, for some images."""

    model: ErrorModel
    values: Field
    large: Field
    precision: Field
    sea: Field
    background_variance: Field
    log_factors: list[Interpolated]

    @classmethod
    def of(
        cls, job: Job, model: ErrorModel, record: Record, background: Background
    ) -> "_ErrorFields":
        regional = model.regional or Regional(np.zeros((3, 1, 1), np.float32), 1)
        return cls(
            model,
            values=record.anomaly,
            large=background.coarse(),
            precision=record.precision,
            sea=record.sea,
            background_variance=background.variance(job) or Constant(0.0),
            log_factors=regional.fields(record),
        )

    @property
    def sources(self) -> list[Field]:
        """All that a tile reads."""
        maps = Static(self.model.activity), self.background_variance, self.sea
        return [self.values, self.large, self.precision, *maps]

    def _on_tile(self, tile: Tile) -> TileErrors:
        on_variance, on_noise, on_activity = (
            np.exp(tile.read(logs, slice(0, 1) if len(logs.values) == 1 else None))
            for logs in self.log_factors
        )
        values = tile.read(self.values)
        return TileErrors(
            self.model.parameters,
            tile.axes,
            values,
            residuals=values - tile.read(self.large),
            precision=tile.read(self.precision),
            sea=tile.read(self.sea, slice(0, 1))[0],
            activity=tile.read(Static(self.model.activity), slice(0, 1)) * on_activity,
            noise_factor=on_noise,
            variance_factor=on_variance,
            background_variance=_binned_variance(self.background_variance, tile),
        )

    def predictors(self, tile: Tile, cells: Cells) -> Iterator[np.ndarray]:
        yield from np.vstack(self._on_tile(tile).predictors(cells))

    def variance(self, gap_factors: np.ndarray, tile: Tile) -> np.ndarray:
        return self._on_tile(tile).variance(gap_factors[tile.window_times])

    def simulated_squares(self, solver: TileSolver, seed: int, tile: Tile) -> tuple[float, int]:
        """Sum the squares of simulated misses over their variances at the observed cells."""
        errors = self._on_tile(tile)
        noise = errors.noise_variances()
        misses = solver.on(tile).simulated_misses(noise, errors.precision, seed)
        squares = (misses**2 / errors.variance())[noise == noise]
        return float(squares.sum(dtype=float)), len(squares)


def _binned_variance(variance: Field, tile: Tile) -> np.ndarray:
    if not isinstance(variance, LowRankVariance):
        return binned(tile.read(variance))
    # Binning the patterns first leaves a quarter of the work.
    patterns = binned(tile.read(Stored(variance.patterns), slice(0, variance.modes)))
    covariances = variance.covariances[tile.window_times]
    forms = quadratic_forms(patterns.reshape(variance.modes, -1), covariances)
    return forms.reshape(-1, *patterns.shape[1:])


def _uncalibrated(variable: Fitting, lattice: Lattice) -> ErrorModel:
    """Measure where and when the small scales and the noise are large."""
    job, training, trial = variable.job, variable.training, variable.trial
    residual = training.anomaly - trial.background.coarse()
    activity, ceiling = means.relative_variance(job, training, residual)
    noisier, seasonal = windows.relative_noise(job, training, lattice), np.ones(lattice.nodes)
    if lattice.nodes[0] > 1:
        sums = means.per_node(job, training, Apply(np.square, residual), lattice)
        seasonal = fit.seasonal_factors(lattice, sums)
    pixel = Geometry(training.grid).pixel
    return ErrorModel(
        ErrorParameters.uncalibrated(pixel, training.step, trial.noise, ceiling),
        activity,
        Regional.of(job, lattice, np.log([np.ones(lattice.nodes), noisier, seasonal])),
    )


def _at_points(variable: Fitting, model: ErrorModel) -> tuple[MissedPoints, Predictors]:
    training, trial = variable.training, variable.trial
    fields = _ErrorFields.of(variable.job, model, training, trial.background)
    points = variable.error_tiles.run(
        with_reads(fields.predictors, training.layout, *fields.sources)
    )
    misses = fit.without_gap_factors(trial.misses, variable.gap_factors[points.images], trial.noise)
    missed = MissedPoints(points.images, points.pixels, points.precision, misses)
    return missed, Predictors.from_rows(points.fields)


def _calibrated(variable: Fitting) -> ErrorModel:
    job, trial = variable.job, variable.trial
    has_history = variable.record.census.has_history
    lattice = lattice_of(variable.training, REGION_PIXELS if has_history else SINGLE_IMAGE_PIXELS)
    model = _uncalibrated(variable, lattice)
    given = model.parameters
    if len(trial.misses) < FEWEST_POINTS:
        points, predictors = _at_points(variable, model)
        variances = given.ceiling * predictors.usual + predictors.background_variance
        variable.score = Score.of(points.misses, variances + given.noise / points.precision)
        return model

    growth = remoteness.table(trial.local.covariance, given.pixel, given.step)
    given = replace(given, noise_share=given.noise / given.ceiling, growth=growth)
    points, predictors = _at_points(variable, replace(model, parameters=given))
    validated = max(np.quantile(predictors.growth, VALIDATED_SHARE), growth[USUAL_GAP])
    # Sending the points to a worker would take about as long as this part of the fit.
    fitted = job.step(partial(fit.fit, lattice, points, predictors, given.noise), ErrorFit)
    variable.score = fitted.score
    assert model.regional
    log_factors = np.concatenate([fitted.log_factors[None], model.regional.load()[1:]])
    # One or two images have few clouds, and a fit follows those too closely. The z of points that
    # were left out of it says by how much.
    optimism = 1.0 if has_history else max(fitted.score.z, 1.0) ** 2
    log_factors[0] += np.log(optimism)
    parameters = replace(
        given,
        noise=fitted.noise * optimism,
        weights=fitted.weights,
        background_weight=fitted.background_weight,
        growth=np.maximum(growth - validated, 0).astype(np.float32),
    )
    variable.calibrated_misses = CalibratedMisses(
        points.images,
        variable.record.days[points.images],
        *np.divmod(points.pixels, lattice.grid_shape[1]),
        misses=points.misses,
        variances=fitted.deviations**2 * optimism,
        noise=parameters.noise * predictors.noise_factor / points.precision,
    )
    return ErrorModel(parameters, model.activity, Regional.of(job, lattice, log_factors))


def _with_observed_cells(variable: Fitting, model: ErrorModel) -> ErrorModel:
    """Calibrate the error at observed cells on simulated misses. In real ones, noise hides it."""
    job, training, every = variable.job, variable.training, variable.error_tiles.tiles
    fields = _ErrorFields.of(job, model, training, variable.trial.background)
    solver = variable.trial.local.on(training)
    simulate = partial(fields.simulated_squares, solver, job.settings.seed)
    some = [every[i] for i in windows.spread_over(np.ones(len(every)), SIMULATED_TILES)]
    sums = job.map(with_reads(simulate, training.layout, *fields.sources), some)
    squares, count = np.sum(sums, axis=0)
    factor = np.clip((squares + FEWEST_POINTS) / (count + FEWEST_POINTS), LEAST_OBSERVED_FACTOR, 1)
    return replace(model, parameters=replace(model.parameters, observed_factor=float(factor)))


def _with_scale_errors(variable: Filling, analysis: Analysis) -> Analysis:
    if not variable.local:
        return analysis
    small, large = variable.local.covariance, variable.large_scale_variance
    if not large and (eofs := variable.background.eofs):
        weights, matrix = (
            variable.background.mode_weights(eofs.modes),
            Matrix.alone(variable.record),
        )
        (large,) = scale_errors.of_amplitudes(variable.job, matrix, eofs.model, [small], weights)
    return scale_errors.added(
        analysis, large or variable.background.variance(variable.job) or Constant(0.0), small
    )


@dataclass(frozen=True)
class ErrorMap(Component[ErrorModel]):
    simulates_observed_cells: bool = True
    """Whether the errors at observed cells are matched to those of the local OI on a random field.
    That suits a method in which the local OI alone draws the analysis to the observations."""

    name = "error_map"
    stores = ErrorModel

    def cost(self, series: Series, settings: Settings) -> Cost:
        return Cost(
            mosaics=1,
            maps=1,
            passes_over_tiles=1,
            passing_client_bytes=CALIBRATION_BYTES,
            mosaics_written=1,
            observation_reads=5,
            mosaic_reads=2,
            fit_stages=(("calibrate", 6),),
            apply_stages=(("error maps", 6),),
        )

    def fit(self, variable: Fitting) -> ErrorModel:
        with variable.job.stage("calibrate"):
            model = _calibrated(variable)
            return _with_observed_cells(variable, model) if self.simulates_observed_cells else model

    def apply(self, model: ErrorModel, variable: Filling) -> None:
        job, record = variable.job, variable.record
        with job.stage("error maps"):
            fields = _ErrorFields.of(job, model, record, variable.background)
            on_tile = partial(fields.variance, variable.gap_factors)
            variance: Field = tiles.mosaic(job, record, on_tile, fields.sources, (), record.wanted)
            variance = sum(variable.added_variances, variance)
            analysis = Analysis(variable.large, variable.small, variance, model.parameters.noise)
            if job.settings.write_scales:
                analysis = _with_scale_errors(variable, analysis)
        variable.analysis = analysis
