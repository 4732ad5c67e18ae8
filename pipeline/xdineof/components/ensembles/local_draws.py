"""The ensembles of a method with a local OI: conditional simulation with that OI's covariance."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from xdineof.components.backgrounds.pixel_means import PixelMeans
from xdineof.components.ensembles.simulator import (
    TRIAL_KEY,
    Draws,
    FilledVariable,
    FillOnTile,
    RecordScales,
    Simulator,
    TileDraws,
    shared_in_outages,
)
from xdineof.components.fitting import Fitting
from xdineof.components.residuals.local_oi import LocalOI
from xdineof.components.residuals.two_scale_oi import TwoScaleOI
from xdineof.cubes.cost import Cost
from xdineof.cubes.fields import Field
from xdineof.cubes.reads import with_reads
from xdineof.cubes.record import Record
from xdineof.cubes.regions import extent
from xdineof.cubes.tiles import Tile
from xdineof.execution.job import Job
from xdineof.reading import Series
from xdineof.settings import Settings
from xdineof.stages.local import TileCovariances, TileSolver
from xdineof.stages.validation_tiles import Cells
from xdineof_tasks.ensembles import correlation_fit, roughness
from xdineof_tasks.ensembles.local_errors import LocalErrors
from xdineof_tasks.ensembles.mixture import Correlations, Mixture
from xdineof_tasks.ensembles.white_noise import Key

KEPT_MODES = 9
"""The noise in the loadings of about so many modes outlasts a month, in simulated records."""
TRIAL_CELLS, TRIAL_DRAWS = 2_000_000, 4
"""The misses are compared with as many draws as make up so many cells, and at most so many."""


def _further_share(variance: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Return how much of the error the further parts may take, which is little near data."""
    at_data = variance[observed].mean() if observed.any() else np.float32(0)
    return np.maximum(1 - at_data / variance, 0) * ~observed


def _kept_noise(variable: Fitting) -> float:
    """Return the variance of the noise that the background has in each pixel's mean and loadings.

    It is far too faint for validation to show, but it is what remains of the error in a long mean.
    """
    background, census = variable.trial.background, variable.record.census
    of_means, of_eofs = 0.0, float(bool(background.eofs))
    if background.blend:
        candidates = background.blend.candidates
        of_means = sum(each.weight for each in candidates if each.background == PixelMeans.name)
        of_eofs = sum(each.weight for each in candidates if each.modes)
    count = census.per_pixel[census.per_pixel > 0].mean()
    # Loadings are sums over a fill, of which only the observed cells hold noise.
    coverage = count / np.count_nonzero(census.per_image)
    return float(
        variable.trial.noise / count * (of_means**2 + KEPT_MODES * (coverage * of_eofs) ** 2)
    )


def _at_points(
    solver: TileSolver,
    scales: RecordScales,
    kept_noise: float,
    values: Field,
    draws: int,
    tile: Tile,
    cells: Cells,
) -> Iterator[np.ndarray]:
    """Yield the `_further_share` at the points, and then draws of unit variance."""
    weights = ~np.isnan(observations := tile.read(values)) * tile.read(solver.precision)
    sea = tile.read(solver.sea, slice(0, 1))[0]
    errors = LocalErrors(solver.covariances.on(tile), scales.window(tile), weights, sea, kept_noise)
    trials = errors.trials(TRIAL_KEY, draws)
    variance = errors.variance(errors.fit_variance(trials))
    yield _further_share(variance, errors.observed)[cells]
    factors = roughness.factors(observations)
    for trial in trials:
        yield roughness.applied(trial, factors, ~errors.observed)[cells] / np.sqrt(variance[cells])


@dataclass(frozen=True, eq=False)
class _LocalSimulator(Simulator):
    covariances: TileCovariances

    def _errors(self, stored: FillOnTile) -> LocalErrors:
        weights = stored.observed * stored.precision
        covariance, kept_noise = self.covariances.on(stored.tile), self.correlations.kept_noise
        return LocalErrors(covariance, stored.window, weights, stored.sea, kept_noise)

    def prepare(self, tile: Tile) -> np.ndarray:
        errors = self._errors(FillOnTile(self.fill, tile))
        return errors.fit_variance(errors.trials(TRIAL_KEY))

    def _standardised(self, stored: FillOnTile, prepared: np.ndarray) -> TileDraws:
        errors = self._errors(stored)
        variance = errors.variance(prepared)
        further = variance * _further_share(variance, stored.observed)
        mixture = Mixture(self.correlations, stored.window, variance, further)
        observations = stored.tile.read(self.fill.observations)
        factors = roughness.factors(np.where(stored.observed, observations, np.nan).astype("f4"))

        def draw(key: Key, of_images: np.ndarray | None) -> np.ndarray:
            simulated = roughness.applied(errors.draw((*key, 0)), factors, ~stored.observed)
            return mixture.draw(simulated, (*key, 1))

        return draw


class LocalDraws(Draws):
    """It follows the `ErrorMap`."""

    name = "local_draws"

    def cost(self, series: Series, settings: Settings) -> Cost:
        return Cost(observation_reads=1, fit_stages=(("calibrate", 4),))

    def fit(self, variable: Fitting) -> Correlations:
        if not (points := variable.calibrated_misses):
            return Correlations.assumed()
        job, training, tiles = variable.job, variable.training, variable.error_tiles
        solver = variable.trial.local.on(training)
        cells = sum(np.prod(extent(tile.window)) for tile in tiles.tiles)
        draws = int(np.clip(TRIAL_CELLS // cells, 1, TRIAL_DRAWS))
        scales, kept_noise = RecordScales.of(training), _kept_noise(variable)
        simulate = partial(_at_points, solver, scales, kept_noise, training.anomaly, draws)
        with job.stage("calibrate"):
            reads = training.anomaly, solver.precision, solver.sea
            share, *simulated = tiles.run(with_reads(simulate, training.layout, *reads)).fields
            fit = partial(
                correlation_fit.fit,
                points,
                simulated * np.sqrt(points.variances),
                share * points.variances,
                training.step,
                Correlations.assumed(),
            )
            return replace(job.step(fit, Correlations), kept_noise=kept_noise)

    def simulators(
        self,
        job: Job,
        variables: Sequence[FilledVariable],
        joint_states: Mapping[str, Any],
        records: Callable[[], list[Record]],
    ) -> list[Simulator]:
        simulators: list[Simulator] = []
        for number, (fill, sampling, fit) in enumerate(variables):
            local = fit.states.get(LocalOI.name) or joint_states[TwoScaleOI.name].locals[number]
            correlations = fit.states.get(self.name, Correlations.assumed(is_fitted=False))
            covariances = local.covariances(sampling)
            simulators.append(
                _LocalSimulator(fill, correlations, shared_in_outages(fit), covariances)
            )
        return simulators
