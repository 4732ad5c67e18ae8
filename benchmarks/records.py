"""The records that the scripts on accuracy take: the simulated sea, or any FILE#VAR."""

from pathlib import Path
from typing import NamedTuple

import xarray as xr

from xdineof.reading.values.hints import is_lognormal
from xdineof.simulation import cloudy_sea

HELP = "FILE#VAR. Chlorophyll is taken in log10. Default: the simulated sea"


class Record(NamedTuple):
    label: str
    data: xr.DataArray
    log: bool


def records(references):
    if not references:
        yield Record("simulated sea", cloudy_sea().sst, False)
    for reference in references:
        path, _, name = reference.rpartition("#")
        data = xr.load_dataset(path)[name]
        yield Record(Path(path).resolve().parent.name, data, is_lognormal(name, data.attrs))
