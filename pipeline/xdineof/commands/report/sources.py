"""What a report shows of the sources of a merge: how each was corrected, and where."""

import contextlib
from typing import Any

import numpy as np

from xdineof.commands.merge.store import MergedStore
from xdineof.commands.report import charts
from xdineof.commands.report.colours import DIVERGING, Scale
from xdineof.errors import InputError
from xdineof.output.canonical import stored_time
from xdineof.output.result import Result
from xdineof.settings import Execution
from xdineof.storage.locations import Location

MOST_STEPS = 400
"""The biases are read at so many time steps at most, evenly spread."""
BOX_PIXELS = 24


def merge_behind(result: Result, settings: Execution) -> MergedStore | None:
    """Return the merged store that a fill was made of, if it has one input and that is in reach."""
    if len(inputs := result.parsed("inputs")) == 1 and inputs[0].rstrip("/").endswith(".zarr"):
        with contextlib.suppress(InputError, OSError):
            return MergedStore.open(Location.parse(inputs[0], settings.storage_options))
    return None


def _mean(values: np.ndarray, axis: Any) -> np.ndarray:
    counts = np.isfinite(values).sum(axis=axis)
    return np.asarray(np.nansum(values, axis=axis) / np.where(counts > 0, counts, np.nan))


def section(store: MergedStore) -> dict[str, Any]:
    name, time = store.name, stored_time(store.result, "time")
    places = np.unique(np.linspace(0, len(time) - 1, MOST_STEPS).round().astype(int))
    array = store.result.array(f"{name}_bias")
    biases = np.asarray(array.oindex[places])
    maps, series = _mean(biases, 0), _mean(biases, (2, 3))
    scale, sampled = (
        Scale.fitted(maps, DIVERGING),
        time.from_days("time", time.days[places], time.calendar),
    )
    figures = {key: store.values(f"{name}_{key}") for key in ("gain", "noise", "unexplained")}
    sources = []
    for number, source in enumerate(store.values("source").tolist()):
        enlarged = np.kron(maps[number, ::-1], np.ones((BOX_PIXELS, BOX_PIXELS)))
        sources.append(
            {key: float(values[number]) for key, values in figures.items()}
            | {
                "name": source,
                "bias": float(_mean(series[:, number], 0)),
                "map": scale.png(scale.levels(enlarged, np.zeros(enlarged.shape, bool))),
                "series": charts.bias_series(sampled, series[:, number]),
            }
        )
    rows, columns = store.result.array(name).shape[1:]
    return {
        "name": name,
        "units": "log10" if store.record["log"] else store.record["units"],
        "reference": store.record["settings"]["reference"],
        "period": [time.label(0), time.label(len(time) - 1)],
        "aspect": float(np.clip(columns / rows, 0.7, 3)),
        "scale": scale,
        "sources": sources,
    }
