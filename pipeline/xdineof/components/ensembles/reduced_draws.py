"""The ensembles of a reduced-space method: errors of the amplitudes, plus the truncation error."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from xdineof.components.backgrounds.reduced import ReducedBackground
from xdineof.components.ensembles.simulator import (
    TRIAL_KEY,
    Draws,
    FilledVariable,
    FillOnTile,
    Simulator,
    TileDraws,
    shared_in_outages,
)
from xdineof.components.errors.amplitude_errors import AmplitudeErrors
from xdineof.components.fitting import Fitting
from xdineof.components.reduced.model import ReducedAnalysis
from xdineof.cubes.fields import LowRankVariance, Stored
from xdineof.cubes.matrix import Matrix
from xdineof.cubes.record import Record
from xdineof.execution.job import Job
from xdineof_tasks.census import without_gaps
from xdineof_tasks.ensembles import correlation_fit
from xdineof_tasks.ensembles.amplitude_errors import AmplitudeSimulation
from xdineof_tasks.ensembles.mixture import Correlations, Mixture
from xdineof_tasks.ensembles.white_noise import Key
from xdineof_tasks.local.spectrum import along_time

TRIAL_IMAGES, TRIAL_DRAWS = 300, 8
"""The misses are compared with as many draws as make up so many images, and at most so many."""
LEAST_TRUNCATION = 0.02
"""The share of a cell's error variance that is never put down to the amplitudes."""


def _simulation(analysis: ReducedAnalysis, covariances: np.ndarray) -> AmplitudeSimulation:
    prior, days = analysis.model.prior, analysis.matrix.days
    information = analysis.statistics.information
    return AmplitudeSimulation(analysis.estimator, prior, days, information, covariances)


def _truncation(variance: np.ndarray, of_amplitudes: np.ndarray) -> np.ndarray:
    return np.maximum(variance - of_amplitudes, np.float32(LEAST_TRUNCATION) * variance)


@dataclass(frozen=True, eq=False)
class _ReducedSimulator(Simulator):
    amplitudes: AmplitudeSimulation
    columns: np.ndarray
    """The column of the matrix that each of the variable's images lies in."""
    of_amplitudes: LowRankVariance

    @property
    def sources(self) -> list[Any]:
        return [*super().sources, self.of_amplitudes, self.fill.values]

    def of_images(self, member: Key) -> np.ndarray:
        # The key does not name the variable, since all variables share their amplitudes.
        return self.amplitudes.draw((*member, 0))[self.columns]

    def _standardised(self, stored: FillOnTile, prepared: np.ndarray) -> TileDraws:
        fill, tile, scale = self.fill, stored.tile, np.float32(self.fill.scaling.scale)
        modes = slice(0, self.of_amplitudes.modes)
        patterns = tile.read(Stored(self.of_amplitudes.patterns), modes) * scale
        of_amplitudes = tile.read(self.of_amplitudes) * scale**2
        variance = stored.errors**2 + np.float32(1e-25)
        truncation = _truncation(variance, of_amplitudes)
        mixture = Mixture(self.correlations, stored.window, of_amplitudes, truncation)
        # An observation shows the error at its own cell, but for its noise.
        noise = np.float32(fill.noise_std**2) / stored.precision
        gain = stored.observed * variance / (variance + noise)
        residuals = without_gaps(tile.read(fill.observations - fill.values)) / np.sqrt(variance)
        deviations = np.sqrt(noise / variance)

        def draw(key: Key, amplitudes: np.ndarray | None) -> np.ndarray:
            assert amplitudes is not None
            errors = mixture.draw(along_time(patterns, amplitudes), (*key, 0))
            misfit = residuals - errors + deviations * stored.window.noise((*key, 1))
            return errors + gain * misfit

        return draw


@dataclass(frozen=True)
class ReducedDraws(Draws):
    """It follows the `AmplitudeErrors` of this background."""

    background: ReducedBackground

    name = "reduced_draws"

    def fit(self, variable: Fitting) -> Correlations:
        unmeasured, reduced = Correlations.assumed(uncorrelated=1.0), variable.run.reduced
        if not (
            reduced and (points := variable.calibrated_misses) and variable.amplitudes_at_points
        ):
            return unmeasured
        loadings, covariances, variance = variable.amplitudes_at_points
        simulation = _simulation(reduced.on_sample, covariances)
        count = int(np.clip(TRIAL_IMAGES // len(covariances), 1, TRIAL_DRAWS))

        def fit() -> Correlations:
            draws = (
                simulation.draw((*TRIAL_KEY, number))[points.images] for number in range(count)
            )
            simulated = np.array([np.einsum("pk,kp->p", draw, loadings) for draw in draws])
            truncation = _truncation(points.variances, variance)
            return correlation_fit.fit(
                points, simulated, truncation, variable.record.step, unmeasured
            )

        with variable.job.stage("calibrate"):
            return variable.job.step(fit, Correlations)

    def simulators(
        self,
        job: Job,
        variables: Sequence[FilledVariable],
        joint_states: Mapping[str, Any],
        records: Callable[[], list[Record]],
    ) -> list[Simulator]:
        model, errors = joint_states[self.background.name], joint_states[AmplitudeErrors.name]
        matrix = Matrix.of(records())
        statistics = model.statistics(job, matrix.panels(), matrix.clustering())
        usable = np.flatnonzero(matrix.usable_columns(job.settings.min_coverage))
        analysis = self.background.analyse(model, matrix, statistics, usable)
        simulators: list[Simulator] = []
        for (fill, _, fit), (index, member) in zip(variables, matrix.primaries(), strict=True):
            covariances = errors.covariances(analysis, index)
            variance = LowRankVariance.of(
                job, model.bases[index].patterns, covariances[member.columns]
            )
            simulators.append(
                _ReducedSimulator(
                    fill,
                    fit.states[self.name],
                    shared_in_outages(fit),
                    _simulation(analysis, covariances),
                    member.columns,
                    variance,
                )
            )
        return simulators
