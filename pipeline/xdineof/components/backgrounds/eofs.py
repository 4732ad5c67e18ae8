"""The EOFs of one variable's first fill, with a Kalman smoother for their amplitudes.

While they beat the background of the fill that they came from by far, they make a new fill, whose
EOFs are tried in turn.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xdineof.components.blend import Offer
from xdineof.components.candidates import entries_of
from xdineof.components.component import Component
from xdineof.components.filling import Filling
from xdineof.components.fitting import Fitting
from xdineof.components.reduced import fill_eofs
from xdineof.components.reduced.model import ReducedModel, statistics_bytes
from xdineof.cubes.cost import Cost
from xdineof.cubes.fields import Field
from xdineof.cubes.matrix import Matrix
from xdineof.reading import Series
from xdineof.settings import Settings
from xdineof.stages import covariances, decomposition, dineof
from xdineof_tasks.gains import LEAST_GAIN

NEXT_ROUND = 0.07
"""A round gains up to this share of what the one before it gained. Since each takes a sixth of the
run's time, none is begun that could not be a clear gain."""


def _refit_local(variable: Fitting, background: Field, misses: np.ndarray) -> None:
    """Try a local OI of what the EOFs leave, in place of the one that gave these `misses`.

    What the means leave of a changing pixel-scale pattern has passed for noise until now.
    """
    job, candidates, training = variable.job, variable.candidates, variable.training
    with job.stage("validate"):
        residual = training.anomaly - background
        local = covariances.calibrate_regions(job, training, residual, candidates.local)
        trial = local.trial(training, training.anomaly, [background], rough=True)
        (after,) = candidates.tiles.run(trial).misses
    if variable.is_clear_gain("local OI of what the EOFs leave", misses, after):
        candidates.judge_with(local)


@dataclass(frozen=True)
class Eofs(Component[ReducedModel]):
    most_rounds: int = 6

    name = "eofs"
    stores = ReducedModel

    def cost(self, series: Series, settings: Settings) -> Cost:
        count, rows, columns = series.shape
        modes = min(fill_eofs.mode_count(settings, count, rows * columns), count)
        copies = len(settings.variable(series.name).lags)
        sketches = copies * decomposition.sketch_bytes(series.shape, modes)
        return Cost(  # The first fill is gone before the delivered analysis takes its room.
            maps=modes + 1,
            modes=modes,
            passes_over_tiles=1,
            client_bytes=statistics_bytes(count, modes) + sketches,
            mosaics_written=1,
            observation_reads=4,
            mosaic_reads=3,
            fit_stages=(("first fill", 14), ("fit EOFs", 3), ("validate", 3)),
            apply_stages=(("per-image OI", 1),),
        )

    def check(self, inputs: Sequence[Series], settings: Settings) -> None:
        if settings.modes:
            dineof.check_size(inputs, settings)

    def fit(self, variable: Fitting) -> ReducedModel | None:
        if not variable.record.census.has_history:
            return None
        job, candidates, matrix = variable.job, variable.candidates, Matrix.alone(variable.record)
        judged = fill_eofs.judged_columns(job, matrix)
        for number in range(1, self.most_rounds + 1):
            fill, noise = candidates.fill, candidates.local.covariance.noise
            with job.stage("fit EOFs"):
                fitted = fill_eofs.fit(job, matrix, [fill], [noise], judged)
            offer = Offer.of_leading_modes(fitted.analysis.variables()[0])
            best = candidates.best(entries_of(self.name, offer)).field
            before, after = candidates.misses([candidates.best_field(), best])
            gains = variable.is_clear_gain(f"EOFs of fill {number}", before, after)
            if gains or number == 1:  # The first EOFs may still earn a weight in the blend.
                candidates.enter(self.name, offer)
                model, variable.eofs = fitted.analysis.model, fitted.reported
            hoped_for = NEXT_ROUND * variable.validator.decisions[-1].gain
            if not gains or number == self.most_rounds:
                break
            _refit_local(variable, best, after)
            if hoped_for < LEAST_GAIN:
                break
            candidates.refill(best)
        return model

    def apply(self, model: ReducedModel, variable: Filling) -> None:
        analysis = fill_eofs.smoothed(variable.job, model, Matrix.alone(variable.record))
        variable.offers[self.name] = Offer.of_leading_modes(analysis.variables()[0])
