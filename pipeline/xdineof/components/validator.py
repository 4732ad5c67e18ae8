"""The one judge of whether a step helps, and its record of what it decided."""

import logging
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from xdineof_tasks import gains

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Decision:
    """One entry of `decisions` in a result's `choices`. The RMSEs are in the variable's units."""

    step: str
    taken: bool
    rmse_without: float
    rmse_with: float
    gain: float
    """The share by which the RMSE falls, once each image's misses are divided by their RMS."""
    t: float


class Validator:
    """Decides for one variable which optional steps to take."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.decisions: list[Decision] = []

    def is_clear_gain(
        self, step: str, before: np.ndarray, after: np.ndarray, images: np.ndarray, scale: float
    ) -> bool:
        """Judge a step by the misses without and with it, at validation points in these `images`.

        `scale` turns the misses into the variable's units.
        """
        gain = gains.measure(before, after, images)
        taken = gain.is_clear
        without, with_it = (gains.rmse(misses) * scale for misses in (before, after))
        self.decisions.append(Decision(step, taken, without, with_it, gain.share, gain.t))
        log.debug("%s: %s", self.name, self.decisions[-1])
        return taken

    def recorded(self) -> list[dict[str, Any]]:
        """Return the decisions so far, in their order, as JSON data."""
        return list(map(asdict, self.decisions))
