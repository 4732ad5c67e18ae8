"""`auto`: a blend of backgrounds, weighed by validation, plus local OI of what the blend leaves."""

from xdineof.components.backgrounds.eofs import Eofs
from xdineof.components.backgrounds.joint_eofs import JointEofs
from xdineof.components.backgrounds.pixel_means import PixelMeans
from xdineof.components.backgrounds.smooth_means import SmoothMeans
from xdineof.components.backgrounds.wide_scales import WideScales
from xdineof.components.corrections.other_fields import OtherFields
from xdineof.components.corrections.wild_values import WildValues
from xdineof.components.ensembles.local_draws import LocalDraws
from xdineof.components.errors.error_map import ErrorMap
from xdineof.components.preparation.climatology import Climatology
from xdineof.components.preparation.screening import Screening
from xdineof.components.residuals.local_oi import LocalOI
from xdineof.components.residuals.local_patterns import LocalPatterns
from xdineof.components.voids.empty_images import EmptyImages
from xdineof.components.voids.unseen_pixels import UnseenPixels
from xdineof.components.voids.unseen_seasons import UnseenSeasons
from xdineof.methods.method import Method

AUTO = Method(
    preparation=[Screening(), Climatology()],  # if the user asks for them
    corrections=[WildValues(), OtherFields()],  # if validation shows a clear gain
    backgrounds=[SmoothMeans(), PixelMeans(), Eofs(), JointEofs(), WideScales()],
    residuals=[LocalOI(), LocalPatterns()],
    errors=ErrorMap(),
    voids=[EmptyImages(), UnseenPixels(), UnseenSeasons()],
    ensembles=LocalDraws(),
)
