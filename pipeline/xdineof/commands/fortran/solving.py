"""The packed matrix through the usual pipeline, as a table of stations."""

import logging
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xdineof.commands.fill import fill_dataset
from xdineof.commands.fortran.initfile import Setup
from xdineof.commands.fortran.packing import Problem
from xdineof.conventions.times import typical_step
from xdineof.errors import InputError
from xdineof.execution.progress import Stages
from xdineof.settings import MAX_MODES, Settings
from xdineof.stages.dineof import FEWEST_IMAGES

log = logging.getLogger(__name__)

_NAME = "matrix"
_DIMS = ("time", "station")


@dataclass(frozen=True)
class Solution:
    """Everything is in the units of the matrix."""

    analysis: np.ndarray
    """(image, pixel)"""
    spatial: np.ndarray
    """(mode, pixel)"""
    temporal: np.ndarray
    """(mode, image)"""
    singular_values: np.ndarray
    curve: np.ndarray
    """The validation RMSE with 1, 2, ... modes."""
    withheld: np.ndarray
    """The observations at the validation points."""
    predicted: np.ndarray
    """The estimates there of a fit that did not see them."""


def _strength(setup: Setup, times: np.ndarray) -> float:
    """`alpha` in the pipeline's unit: the median step between images with observations, squared."""
    return setup.alpha / typical_step(times) ** 2 if setup.filtered else 0.0


def _options(setup: Setup, problem: Problem, settings: Settings) -> tuple[dict[str, Any], int]:
    """The init file as settings, and the most modes that can be had."""
    seen = np.isfinite(problem.matrix)
    images, pixels = seen.any(axis=1), np.count_nonzero(seen.any(axis=0))
    if images.sum() < FEWEST_IMAGES:
        raise InputError(
            f"{setup.data[0]} has {images.sum()} images with observations; give at least "
            f"{FEWEST_IMAGES}"
        )
    most = max(min(setup.nev, MAX_MODES, int(images.sum()) - 1, int(pixels) - 1), 1)
    if most < setup.neini:
        raise InputError(f"these data allow at most {most} modes; lower neini to that or less")
    if most < setup.nev:
        log.warning("nev = %d is more than can be fitted, so %d modes are tried", setup.nev, most)
    options = {
        "method": "dineof",
        "min_coverage": 0,
        "max_modes": most,
        "filter_alpha": _strength(setup, problem.times[images]),
        "filter_steps": max(setup.numit, 1),
        "tolerance": setup.toliter,
        "max_iterations": setup.nitemax,
        "seed": 0 if setup.clouds else setup.seed % 2**32,
        "fit_pixels": settings.fit_pixels or max(int(pixels), 100),
        "memory_limit": settings.memory_limit,
        "validation": "random",
    }
    return options, most


def _table(values: np.ndarray, times: np.ndarray) -> xr.DataArray:
    """Only the spacing of the times matters, so a typical step is called a day."""
    steps = (times - times[0]) / typical_step(times)
    time = xr.Variable("time", steps, {"units": "days since 2000-01-01"})
    return xr.DataArray(values, {"time": time}, _DIMS, _NAME)


def _fill(table: xr.DataArray, **options: Any) -> xr.Dataset:
    return fill_dataset(table, Settings.parse(options), Stages())[0]


def _layer(result: xr.Dataset, suffix: str = "") -> np.ndarray:
    """Pixels that were never observed get no anomaly, as in the Fortran program."""
    return np.nan_to_num(result[_NAME + suffix].values, copy=False)


def solve(setup: Setup, problem: Problem, settings: Settings) -> Solution:
    options, most = _options(setup, problem, settings)
    table = _table(problem.matrix, problem.times)
    with tempfile.TemporaryDirectory() as folder:
        judged = options
        if problem.points:
            marks = np.zeros(table.shape, np.int8)
            marks[problem.points] = 1
            table.copy(data=marks).to_netcdf(path := Path(folder, "points.nc"))
            judged = options | {"validation": f"{path}#{_NAME}"}
        result = _fill(table, **judged)
        curve = result["cv_rmse"].values
        if result.sizes["mode"] < setup.neini:
            allowed = curve[setup.neini - 1 : most]
            modes = setup.neini + (int(allowed.argmin()) if len(allowed) else 0)
            result = _fill(table, **judged, modes=modes)
            curve = max(curve, result["cv_rmse"].values, key=len)
    analysis, spatial = _layer(result), _layer(result, "_eof")
    singular_values = result["singular_value"].values
    temporal = spatial @ analysis.T / np.maximum(singular_values, np.finfo("f4").tiny)[:, None]
    images, pixels = problem.points or np.nonzero(_layer(result, "_validation"))
    del result

    # The result has seen the validation points, so honest estimates there need another fit.
    hidden = problem.matrix.copy()
    hidden[images, pixels] = np.nan
    seen = np.isfinite(hidden)
    rank = min(np.count_nonzero(seen.any(axis=0)), np.count_nonzero(seen.any(axis=1))) - 1
    predicted = np.full(len(images), np.nan)
    if rank >= max(len(singular_values), FEWEST_IMAGES - 1):
        options["filter_alpha"] = _strength(setup, problem.times[seen.any(axis=1)])
        log.info("Fitting once more without the validation points, for the estimates there")
        blind = _fill(table.copy(data=hidden), **options, modes=len(singular_values))
        predicted = _layer(blind)[images, pixels]
    withheld = problem.matrix[images, pixels]
    return Solution(analysis, spatial, temporal, singular_values, curve, withheld, predicted)
