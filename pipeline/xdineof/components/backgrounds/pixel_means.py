"""Each pixel's own mean, plus the slow trend of its region. This keeps fixed fronts and coasts."""

from xdineof.components.blend import Offer
from xdineof.components.component import Component, NoState
from xdineof.components.filling import Filling
from xdineof.components.fitting import Fitting

SHARE_IN_UPDATES = 0.5
"""EOFs suit their own images better than later ones, where the means take over this share."""


class PixelMeans(Component[NoState]):
    """It stores nothing of its own, since the model keeps the `Means` for all who use them."""

    name = "pixel_means"

    def fit(self, variable: Fitting) -> NoState | None:
        if not variable.record.census.has_history:
            return None
        variable.candidates.enter(self.name, Offer(variable.candidates.mean_fields.sharp))
        return NoState()

    def apply(self, state: NoState, variable: Filling) -> None:
        field = variable.mean_fields.sharp
        variable.offers[self.name] = Offer(field, share_in_updates=SHARE_IN_UPDATES)
