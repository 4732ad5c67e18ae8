"""Scores of a filled Dataset against what it never saw."""

import json

import numpy as np
import xarray as xr

import xdineof

PLAIN = {"method": "dineof", "filter_alpha": 0}


def rms(values) -> float:
    return float(np.sqrt(np.mean(np.square(values, dtype=float))))


def gaps(sea, name="sst"):
    return (sea[name].isnull() & sea[name].notnull().any("time")).values


def gap_rmse(result, sea, name="sst", truth="truth") -> float:
    return rms((result[name].values - sea[truth].values)[gaps(sea, name)])


def gap_z(result, sea) -> float:
    return rms(((result.sst - sea.truth) / result.sst_error).values[gaps(sea)])


def choices(result) -> dict:
    return json.loads(result.attrs["choices"])


class Case:
    """One of the shared accuracy cases."""

    def __init__(self, shared_data, name):
        self.about = json.loads((shared_data / "cases/cases.json").read_text())[name]
        self.name, self.log = self.about["variable"], self.about.get("log", False)
        self.seen, self.withheld = (
            xr.load_dataset(shared_data / "cases" / name / file)[self.name]
            for file in ("input.nc", "withheld.nc")
        )

    def misses(self, **options):
        """At the withheld values: the misses, and their predicted sizes."""
        self.result = result = xdineof.fill(self.seen, log=self.log, **options)
        assert (
            result[self.name]
            .notnull()
            .equals(
                self.seen.notnull().any("time").broadcast_like(self.seen).transpose(*self.seen.dims)
            )
        )
        at, scale = self.withheld.notnull().values, np.log10 if self.log else np.asarray
        error = result[f"{self.name}_error"]
        misses = scale(result[self.name].values[at]) - scale(self.withheld.values[at])
        return misses, np.hypot(error.values[at], error.noise_std)
