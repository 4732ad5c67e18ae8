"""`projection`, `oi`, `kalman` and `smoother`: the four analyses of Kaplan et al. (1997)."""

from xdineof.components.backgrounds.kaplan import Kaplan
from xdineof.components.ensembles.reduced_draws import ReducedDraws
from xdineof.components.errors.amplitude_errors import AmplitudeErrors
from xdineof.components.preparation.climatology import Climatology
from xdineof.components.preparation.screening import Screening
from xdineof.components.voids.empty_images import EmptyImages
from xdineof.components.voids.unseen_seasons import UnseenSeasons
from xdineof.methods.method import Method
from xdineof_tasks.reduced import estimators


def _with_estimator(estimator: estimators.Estimator) -> Method:
    kriging = EmptyImages(only_for_cycles=True, uses_later_images=estimator.uses_later_images)
    return Method(
        preparation=[Screening(), Climatology()],
        backgrounds=[Kaplan(estimator)],
        errors=AmplitudeErrors(),
        voids=[kriging, UnseenSeasons()] if estimator.uses_earlier_images else [UnseenSeasons()],
        ensembles=ReducedDraws(Kaplan(estimator)),
    )


PROJECTION = _with_estimator(estimators.PROJECTION)
OI = _with_estimator(estimators.OI)
KALMAN = _with_estimator(estimators.KALMAN)
SMOOTHER = _with_estimator(estimators.SMOOTHER)
