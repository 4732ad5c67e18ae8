"""The EOFs of one variable's first fill, with a Kalman smoother for their amplitudes.

While they clearly beat the background of the fill that they came from, they make a new fill, whose
EOFs are tried in turn.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from xdineof.components.blend import Offer
from xdineof.components.candidates import entries_of
from xdineof.components.component import Component
from xdineof.components.filling import Filling
from xdineof.components.fitting import Fitting
from xdineof.components.reduced import fill_eofs
from xdineof.components.reduced.model import ReducedModel, statistics_bytes
from xdineof.cubes.cost import Cost
from xdineof.cubes.matrix import Matrix
from xdineof.reading import Series
from xdineof.settings import Settings
from xdineof.stages import decomposition, dineof
from xdineof_tasks import gains

OUTGROWN = 0.75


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
        dineof.check_size(inputs, settings)

    def fit(self, variable: Fitting) -> ReducedModel | None:
        job, candidates, matrix = variable.job, variable.candidates, Matrix.alone(variable.record)
        judged, kept, others = fill_eofs.judged_columns(job, matrix), None, list(candidates.entries)
        first_noise = candidates.local.covariance.noise
        for number in range(1, self.most_rounds + 1):
            fill, noise = candidates.fill, first_noise
            with job.stage("fit EOFs"):
                fitted = fill_eofs.fit(job, matrix, [fill], [noise], judged)
            offer = Offer.of_leading_modes(fitted.analysis.variables()[0])
            best, last = (
                candidates.best(entries_of(self.name, offer)),
                candidates.best(candidates.entries),
            )
            before, after = candidates.misses([last.field, best.field])
            if kept and gains.rmse(after) >= gains.rmse(before):
                break
            kept = fitted
            candidates.enter(self.name, offer)
            if number == self.most_rounds or not variable.is_clear_gain(
                f"round {number}", before, after
            ):
                break
            if gains.rmse(after) < OUTGROWN * gains.rmse(
                candidates.misses([candidates.best(others).field])[0]
            ):
                candidates.refit_local(best.field)
            candidates.refill(
                candidates.best([e for e in candidates.entries if e.background == self.name]).field
            )
        assert kept
        variable.eofs = kept.reported
        return kept.analysis.model

    def apply(self, model: ReducedModel, variable: Filling) -> None:
        analysis = fill_eofs.smoothed(variable.job, model, Matrix.alone(variable.record))
        variable.offers[self.name] = Offer.of_leading_modes(analysis.variables()[0])
