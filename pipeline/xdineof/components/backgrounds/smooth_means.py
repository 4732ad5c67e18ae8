"""The plainest background: a smooth map of means, plus the slow trend of each region."""

from xdineof.components import means
from xdineof.components.blend import Offer
from xdineof.components.component import Component, NoState
from xdineof.components.filling import Filling
from xdineof.components.fitting import Fitting
from xdineof.cubes.cost import Cost
from xdineof.reading import Series
from xdineof.settings import Settings

PRIOR_WEIGHT = 0.7
"""The blend is drawn towards this background, which has the fewest fitted parameters."""


class SmoothMeans(Component[NoState]):
    """It stores nothing of its own, since the model keeps the `Means` for all who use them."""

    name = "smooth_means"

    def cost(self, series: Series, settings: Settings) -> Cost:
        return Cost(
            maps=4,
            client_bytes=means.trend_bytes(series),
            observation_reads=5,
            fit_stages=(("means", 3.5), ("means", 0.5), ("validate", 4), ("validate", 5)),
            apply_stages=(("means", 0.5),),
        )

    def fit(self, variable: Fitting) -> NoState | None:
        if not variable.record.census.has_history:
            return None
        field = variable.candidates.mean_fields.smooth
        variable.candidates.enter(self.name, Offer(field, prior_weight=PRIOR_WEIGHT))
        return NoState()

    def apply(self, state: NoState, variable: Filling) -> None:
        variable.offers[self.name] = Offer(variable.mean_fields.smooth)
