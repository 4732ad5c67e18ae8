"""Leave out each component of `auto` in turn, and score what is left with `xdineof.compare`.

    python benchmarks/ablation.py [FILE#VAR ...]

A figure is the percentage by which the RMSE rises without the component. A component that changes
the RMSE of no record is not shown.
"""

import argparse
import logging
from dataclasses import replace
from unittest import mock

import numpy as np

import records
import xdineof
from xdineof.components.backgrounds.eofs import Eofs
from xdineof.components.residuals.local_oi import LocalOI
from xdineof.methods import METHODS
from xdineof.methods.auto import AUTO

LISTS = "corrections", "backgrounds", "residuals"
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
    """Yield each variant's label and its method."""
    for key in LISTS:
        for component in getattr(AUTO, key):
            yield component.name.replace("_", " "), without(component.name)
    for label, simpler in SIMPLER.items():
        yield label, with_simpler(simpler)


def rmse(record, method):
    with mock.patch.dict(METHODS, auto=method):
        return xdineof.compare(record.data, method="auto", log=record.log).rmse.values[0]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("records", nargs="*", help=records.HELP)
    logging.disable(logging.WARNING)
    chosen = list(records.records(parser.parse_args().records))
    whole = np.array([rmse(record, AUTO) for record in chosen])
    print("| without |", " | ".join(record.label for record in chosen), "|")
    for label, method in variants():
        rises = 100 * (np.array([rmse(record, method) for record in chosen]) / whole - 1)
        if rises.any():
            print(f"| {label} |", " | ".join(f"{rise:z.1f}" for rise in rises), "|", flush=True)
