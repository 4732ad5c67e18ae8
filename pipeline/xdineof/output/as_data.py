"""The amplitudes and scores of a result, as variables of its Dataset."""

import json

import numpy as np
import xarray as xr

from xdineof.output import levels

OBSERVED = "_observed"
"""The suffix under which a Dataset has the observations of a variable."""
_SCORES = {
    "rmse": "RMSE of {} at the validation points",
    "baseline_rmse": "RMSE there of interpolating {} linearly in time",
    "z": "RMS of the misses of {} there over their predicted sizes",
}


def with_scores(dataset: xr.Dataset) -> xr.Dataset:
    """Add each variable's scores, from the root attributes. Levels get them along their axis."""
    scores = json.loads(dataset.attrs["validation"])
    stacks = {
        entry["variable"]: entry for entry in json.loads(dataset.attrs.get(levels.ATTRIBUTE, "[]"))
    }
    added = {}
    for name in (*stacks, *(name for name in scores if name in dataset)):
        each = [
            scores.get(entry, {}) for entry in (stacks[name]["names"] if name in stacks else [name])
        ]
        for key, about in _SCORES.items():
            values = np.array([score.get(key) for score in each], float)
            units = dataset[f"{name}_error"].attrs.get("units") if key != "z" else "1"
            attrs = {"long_name": about.format(name)} | ({"units": units} if units else {})
            shaped = (stacks[name]["dim"], values) if name in stacks else ((), values[0])
            added[f"{name}_{key}"] = xr.Variable(shaped[0], shaped[1], attrs)
    return dataset.assign({name: score for name, score in added.items() if name not in dataset})


def with_amplitudes(dataset: xr.Dataset, amplitude: xr.DataArray) -> xr.Dataset:
    """Put the amplitudes on the first variable's time axis, with NaN at times that were not fitted.

    An axis of their own would multiply the size of every variable in `Dataset.where`.
    """
    first = dataset[json.loads(dataset.attrs["variables"])[0]]
    dim = next(
        str(d) for d in first.dims if d in first.coords and first[d].attrs.get("axis") == "T"
    )
    fitted, times = amplitude["fit_time"].values, first[dim].values
    if times.dtype.kind == "M":  # The fit's times are rounded to the millisecond.
        times = (times + np.timedelta64(500, "us")).astype("datetime64[ms]").astype(fitted.dtype)
    values = amplitude.reindex(fit_time=times).values
    return dataset.assign(amplitude=xr.Variable((dim, "mode"), values, amplitude.attrs))
