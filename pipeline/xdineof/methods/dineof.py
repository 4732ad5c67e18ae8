"""`dineof`, and `dineofoi`, which combines it with a local OI (Beckers et al. 2014)."""

from xdineof.components.backgrounds.dineof import Dineof
from xdineof.components.ensembles.local_draws import LocalDraws
from xdineof.components.ensembles.reduced_draws import ReducedDraws
from xdineof.components.errors.amplitude_errors import AmplitudeErrors
from xdineof.components.errors.error_map import ErrorMap
from xdineof.components.preparation.climatology import Climatology
from xdineof.components.preparation.screening import Screening
from xdineof.components.residuals.two_scale_oi import TwoScaleOI
from xdineof.components.voids.empty_images import EmptyImages
from xdineof.components.voids.unseen_pixels import UnseenPixels
from xdineof.components.voids.unseen_seasons import UnseenSeasons
from xdineof.methods.method import Method

DINEOF = Method(
    preparation=[Screening(), Climatology()],
    backgrounds=[Dineof()],
    errors=AmplitudeErrors(),
    voids=[EmptyImages(only_for_cycles=True), UnseenSeasons()],
    ensembles=ReducedDraws(Dineof()),
)

DINEOFOI = Method(
    preparation=[Screening(), Climatology()],
    backgrounds=[Dineof(leaves_small_scales=True)],
    residuals=[TwoScaleOI()],
    errors=ErrorMap(simulates_observed_cells=False),
    voids=[EmptyImages(), UnseenPixels(interpolates=True), UnseenSeasons()],
    ensembles=LocalDraws(),
)
