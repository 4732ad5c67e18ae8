"""The scores of several fills on the hidden observations of one variable."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.ndimage import distance_transform_edt

from xdineof.commands.compare.trial import Trial
from xdineof_tasks import scores

BASELINES = ("linear", "climatology")
DISTANCES = np.array([1, 2, 4, 8, 16, 32, 64, np.inf])
"""Each bin of the distance from data goes from one of these up to the next."""
FEWEST_IN_BIN = 20
ABOUT = {
    "rmse": "RMSE at the hidden observations",
    "bias": "mean of the fill less the hidden observations",
    "z": "RMS of the misses over their predicted sizes",
    "gradient": "RMS difference of neighbours in the fill, over that in the hidden observations",
    "skill": "one less the mean squared miss over that of the better baseline",
    "p": "probability of so large a difference from that baseline by chance",
    "seconds": "time that the fill took",
}


class Attempt(NamedTuple):
    """One method's fill, at the hidden cells alone."""

    values: np.ndarray
    expected: np.ndarray | float
    """The predicted size of each miss, or NaN."""
    seconds: float


def _distances(trial: Trial) -> np.ndarray:
    """Count the cells from each hidden one to data in its image, or for stations the images."""
    gaps = np.isnan(trial.given)
    is_stations = len(trial.series.grid.dims) == 1
    gaps, hidden = (cube.T if is_stations else cube for cube in (gaps, trial.hidden))
    distances = np.full(gaps.shape, np.inf, np.float32)
    for index in np.flatnonzero(hidden.any(axis=(1, 2)) & ~gaps.all(axis=(1, 2))):
        distances[index] = distance_transform_edt(gaps[index])
    return (distances.T if is_stations else distances)[trial.hidden]


def _neighbours(hidden: np.ndarray) -> np.ndarray:
    """Return the pairs of hidden cells that lie side by side, as numbers among the hidden."""
    numbers = np.full(hidden.shape, -1, np.int32)
    numbers[hidden] = np.arange(np.count_nonzero(hidden))
    pairs = [(numbers[:, 1:], numbers[:, :-1]), (numbers[..., 1:], numbers[..., :-1])]
    return np.hstack([np.stack([a[(a >= 0) & (b >= 0)], b[(a >= 0) & (b >= 0)]]) for a, b in pairs])


def score(trial: Trial, attempts: Mapping[str, Attempt]) -> xr.Dataset:
    truth, images = trial.observations[trial.hidden].astype(float), np.nonzero(trial.hidden)[0]
    is_stations = len(trial.series.grid.dims) == 1
    first, second = np.zeros((2, 0), int) if is_stations else _neighbours(trial.hidden)
    bins = np.searchsorted(DISTANCES, _distances(trial), "right") - 1
    counts = np.bincount(bins, minlength=len(DISTANCES))
    misses = {name: attempt.values - truth for name, attempt in attempts.items()}
    baseline = min(BASELINES, key=lambda name: scores.rms(misses[name]))
    true_gradient = scores.rms(truth[first] - truth[second]) or np.nan
    rows, by_distance = [], []
    for name, (values, expected, seconds) in attempts.items():
        contest = scores.Contest(len(trial.hidden))
        contest.add(images, misses[name], misses[baseline])
        tested = contest.scores()
        rows.append(
            {
                "rmse": scores.rms(misses[name]),
                "bias": misses[name].mean(),
                "z": scores.rms(misses[name] / expected),
                "gradient": scores.rms(values[first] - values[second]) / true_gradient,
                "skill": tested["skill"],
                "p": tested["p"],
                "seconds": seconds,
            }
        )
        squares = np.bincount(bins, misses[name] ** 2, len(DISTANCES))
        by_distance.append(np.sqrt(squares / np.where(counts >= FEWEST_IN_BIN, counts, np.nan)))
    units = "log10" if trial.log else str(trial.series.attrs.get("units", ""))
    distance = "images to the station's" if is_stations else "cells to the image's"
    variables: dict[str, tuple] = {
        key: ("method", [row[key] for row in rows], {"long_name": about})
        for key, about in ABOUT.items()
    }
    variables |= {
        "rmse_by_distance": (("method", "distance"), by_distance),
        "points": ((), len(truth), {"long_name": "number of hidden observations"}),
    }
    about = {"long_name": f"least number of {distance} nearest observation"}
    coords = {"method": list(attempts), "distance": ("distance", DISTANCES, about)}
    labels = {"variable": trial.series.name, "units": units, "baseline": baseline}
    return xr.Dataset(variables, coords | labels)
