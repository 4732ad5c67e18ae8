"""Leave out each component of `auto` in turn, and score what is left on withheld values.

    python benchmarks/ablation.py FOLDER ... [--only CASE ...] [--without COLUMN ...] [--update]

Each folder has a `cases.json`, and for each case `input.nc` and `withheld.nc`. A figure is the
percentage by which the RMSE rises without the component. A dash means that the component took no
part in that case. With `--update`, the last fifth of the images is added by an update, and scored
alone.
"""

import argparse
import json
import logging
import tempfile
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import xarray as xr

import xdineof
from xdineof.components.backgrounds.eofs import Eofs
from xdineof.components.residuals.local_oi import LocalOI
from xdineof.methods import METHODS
from xdineof.methods.auto import AUTO
from xdineof.output import stored_model
from xdineof.output.result import Result
from xdineof.storage.locations import Location

LISTS = "preparation", "corrections", "backgrounds", "residuals", "voids"
NEEDS = {"local_patterns": "local_oi"}
SIMPLER = {"later rounds of EOFs": Eofs(most_rounds=1), "tuning of local OI": LocalOI(tuned=False)}


def changed(change):
    """Return `auto` with each component replaced by what `change` gives, or dropped for None."""
    lists = {key: list(filter(None, map(change, getattr(AUTO, key)))) for key in LISTS}
    return replace(AUTO, **lists)


def without(name):
    return changed(lambda each: None if name in (each.name, NEEDS.get(each.name)) else each)


def with_simpler(simpler):
    return changed(lambda each: simpler if each.name == simpler.name else each)


def variants():
    """Yield each variant's label, the component that it changes, and the method."""
    for key in LISTS:
        for component in getattr(AUTO, key):
            yield component.name.replace("_", " "), component.name, without(component.name)
    for label, simpler in SIMPLER.items():
        yield label, simpler.name, with_simpler(simpler)


class Case:
    def __init__(self, folder, about, update):
        self.name, self.log = about["variable"], about.get("log", False)
        self.seen, self.withheld = (
            xr.load_dataset(folder / file)[self.name] for file in ("input.nc", "withheld.nc")
        )
        self.first_new = len(self.seen) * 4 // 5 if update else 0

    def rmse(self, method):
        """Return the RMSE, and the names of the components that took part."""
        scale = np.log10 if self.log else np.asarray
        with tempfile.TemporaryDirectory() as folder, mock.patch.dict(METHODS, auto=method):
            store = f"{folder}/filled.zarr"
            filled = xdineof.fill(self.seen[: self.first_new or None], output=store, log=self.log)
            if self.first_new:
                xdineof.update(self.seen[self.first_new :], output=store)
                filled = xr.open_zarr(store)
            misses = scale(filled[self.name].values) - scale(self.withheld.values)
            model = stored_model.read(Result.open(Location.parse(store)))
        took_part = {*model.states, *model.variables[0].fit.states}
        return float(np.sqrt(np.nanmean(misses[self.first_new :].astype(float) ** 2))), took_part


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--only", nargs="+")
    parser.add_argument("--without", nargs="+", help="the columns to work out; default: all")
    parser.add_argument("--update", action="store_true")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    chosen = [each for each in variants() if each[0] in (arguments.without or each[:1])]
    print("| case | RMSE |", " | ".join(label for label, *_ in chosen), "|")
    print("| --- | --- |", " | ".join("---" for _ in chosen), "|")
    for folder in arguments.folders:
        for name, about in json.loads((folder / "cases.json").read_text()).items():
            if arguments.only and name not in arguments.only:
                continue
            case = Case(folder / name, about, arguments.update)
            whole, took_part = case.rmse(AUTO)
            rises = [
                f"{100 * (case.rmse(method)[0] / whole - 1):.1f}" if changes in took_part else "-"
                for _, changes, method in chosen
            ]
            print(f"| {name} | {whole:.4g} |", " | ".join(rises), "|", flush=True)


if __name__ == "__main__":
    main()
