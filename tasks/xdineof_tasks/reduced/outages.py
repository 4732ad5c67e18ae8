"""The error of the amplitudes in images without observations.

The Markov model is fitted to single time steps. Real amplitudes are smoother than it over one step
and forget sooner over many, and a short record gives them too small a spread about too sure a mean.
"""

from typing import NamedTuple

import numpy as np

from xdineof_tasks import normal
from xdineof_tasks.reduced.markov import Markov

FEWEST_PAIRS = 3
LONGEST_LEAD = 1 / 3
"""The longest lead that is tried, as a share of the record. Longer forecasts are too few to
judge."""
FEWEST_INDEPENDENT = 2.0
EMPTY = 0.5
"""The `emptiness` from which an image counts as having no data."""


class LeadFactors(NamedTuple):
    leads: np.ndarray
    """Distances from the nearest data, in days."""
    factors: np.ndarray
    """The factor on the amplitudes' error variance at each, as (lead, mode)."""


def factors(amplitudes: np.ndarray, days: np.ndarray, prior: Markov) -> LeadFactors:
    """Measure how the Markov model's error variance must be raised, at several leads.

    A factor is how much worse the model forecasts these (image, mode) `amplitudes` than it expects
    to. The last lead is beyond what can be tried, and has only the uncertainty of the mean.
    """
    anomaly, span = amplitudes - prior.mean, days[-1] - days[0]
    # The mean of n independent values is off by 1 / n of the variance, and hides as much of it.
    independent = np.minimum(1 + span / (2 * prior.time_scale), len(days))
    doubt = 2 / (np.maximum(independent, FEWEST_INDEPENDENT) - 1)
    leads, by_lead, lead = [], [], float(np.median(np.diff(days))) if span else 1.0
    while lead <= LONGEST_LEAD * span:
        later = np.searchsorted(days, days + 0.9 * lead).clip(max=len(days) - 1)
        elapsed = days[later] - days
        pairs = np.flatnonzero((elapsed >= 0.9 * lead) & (elapsed < 1.8 * lead))
        if len(pairs) >= FEWEST_PAIRS:
            kept = prior.persistence(elapsed[pairs, None])
            actual = np.mean((anomaly[later[pairs]] - kept * anomaly[pairs]) ** 2, axis=0)
            lost = np.mean(1 - kept**2, axis=0) + 1e-9
            leads.append(lead)
            by_lead.append(np.maximum(actual / (prior.variance * lost), 1) + doubt * lost)
        lead *= 2
    return LeadFactors(np.array([*leads, 2 * lead]), np.array([*by_lead, 1 + doubt]))


def emptiness(information: np.ndarray, prior: Markov) -> np.ndarray:
    """For each image: 1 without observations, and nearly 0 once they tell its leading modes."""
    diagonal = np.flatnonzero(normal.pack(np.eye(len(prior.variance))))
    return 1 / (1 + information[:, diagonal] @ prior.variance)


def distances(days: np.ndarray, observed: np.ndarray, later: bool) -> np.ndarray:
    """Days from each image to the nearest `observed` one. `later` ones count only if so set."""
    known = np.concatenate([[-np.inf], days[observed], [np.inf]])
    before = np.searchsorted(known, days, side="right") - 1
    return np.minimum(days - known[before], known[before + 1] - days if later else np.inf)


def widened(
    covariances: np.ndarray, apart: np.ndarray, leads: np.ndarray, factors: np.ndarray
) -> np.ndarray:
    """The packed `covariances` of images that are so many days `apart` from observations."""
    roots = np.sqrt([np.interp(apart, leads, of_mode) for of_mode in factors.T], dtype=np.float32)
    result = covariances.copy()
    for part in normal.strips(*result.shape):
        result[part] *= normal.outer_products(roots[:, part]).T
    return result
