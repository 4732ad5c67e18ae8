"""The EOFs, curves and scores of a store, as a fit would report them."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from xdineof.cubes.fields import Field
from xdineof.output import cf
from xdineof.output.canonical import Canonical, InStore, stored_time
from xdineof.output.diagnostics import TABLE, Summary
from xdineof.output.result import Result
from xdineof.output.variables import ACTUAL_MISS, EOF, MODEL, PREDICTED_MISS


def read(result: Result, attrs: Mapping[str, Any]) -> Summary:
    """`attrs` are added to the store's scores and choices."""
    time = stored_time(result, f"{MODEL}/fit_time")
    table, eofs = {"fit_time": cf.time_coordinate(time, "fit_time")}, dict[str, Field]()
    for name in result.names:
        group = result.dataset(MODEL, name)
        for key in (*TABLE, PREDICTED_MISS.name(name), ACTUAL_MISS.name(name)):
            if key in group:
                table[key] = xr.Variable(group[key].dims, group[key].values, group[key].attrs)
        if EOF.name(name) in group and name in result.parsed("validation"):
            eofs[name] = InStore(Canonical.of(result, name), EOF.path(name))
    stored = {key: result.parsed(key) for key in ("validation", "choices")}
    return Summary(table, time.days, eofs, stored | dict(attrs))
