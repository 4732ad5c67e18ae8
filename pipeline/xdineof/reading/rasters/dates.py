"""The dates in the tags and descriptions of bands and files."""

import contextlib
import logging
import re
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np

from xdineof.conventions import calendars
from xdineof.conventions.attributes import numbers, text_of
from xdineof.conventions.calendars import GREGORIAN
from xdineof.reading.formats.raw import RawDataset, RawVariable
from xdineof.reading.time import file_names
from xdineof.reading.values.decoding import decoded

logger = logging.getLogger(__name__)
Stamp = int
"""Milliseconds since 1970."""
Axis = tuple[np.ndarray, dict[str, str]]
"""The values of a time axis, and its units and calendar."""
_EPOCH = "milliseconds since 1970-01-01"
_OF_ACQUISITION = (
    *("acquisitiondatetime", "acquisition_datetime", "acquisition_date", "date_acquired"),
    *("sensing_time", "rangebeginningdate", "system:time_start", "start_datetime"),
)
_OF_ANYTHING = ("datetime", "date", "time", "timestamp")
_OF_WRITING = "tifftag_datetime"


def in_tags(attrs: Mapping[str, Any], keys: tuple[str, ...]) -> Stamp | None:
    tags = {str(key).lower(): key for key in attrs}
    for key in (tags[key] for key in keys if key in tags):
        if key.lower() == "system:time_start" and len(found := numbers(attrs, key)):
            return int(found[0])
        # HLS lists the time of each granule, and TIFF writes its dates with colons.
        text = re.sub(r"^(\d{4}):(\d\d):", r"\1-\2-", re.split("[;,]", text_of(attrs, key))[0])
        if (stamp := _parsed(text)) is not None:
            return stamp
    return None


def _parsed(text: str) -> Stamp | None:
    with contextlib.suppress(ValueError):
        if 1800 <= (date := calendars.parse_date(text)).year < 2200:
            return date.start(GREGORIAN)
    return None


def of_band(band: RawVariable, description: str) -> Stamp | None:
    found = None
    if re.search(r"\d{4}", description) and (found := _parsed(description)) is None:
        found = file_names.from_name(description.replace("/", "-"))
    return in_tags(band.attrs, (*_OF_ACQUISITION, *_OF_ANYTHING)) if found is None else found


def of_file(attrs: Mapping[str, Any], dated_by_name: bool) -> dict[str, str]:
    """A file's date tags as an attribute that dates its image. Vague ones give way to its name."""
    if "time_coverage_start" in attrs:
        return {}
    found = in_tags(attrs, _OF_ACQUISITION + (() if dated_by_name else _OF_ANYTHING))
    if found is None and not dated_by_name:
        found = in_tags(attrs, (_OF_WRITING,))
        if found is not None:
            _warn_of_writing_time()
    return {} if found is None else {"time_coverage_start": str(np.datetime64(found, "ms"))}


@cache
def _warn_of_writing_time() -> None:
    logger.warning(
        "Dating GeoTIFFs by TIFFTAG_DATETIME, for want of another date; if that is when they were "
        "written, put the dates in their names"
    )


def axis_of(bands: list[RawVariable], dataset: RawDataset) -> Axis | None:
    """A time axis with a value for each band, or what GDAL keeps of one in its tags."""
    attrs = dataset.attrs
    for clock in dataset.variables.values():
        fits = clock.numeric and clock.shape == (len(bands),) and clock.dims[0] not in bands[0].dims
        if fits and " since " in clock.text("units"):
            return decoded(clock).astype(float), {k: clock.text(k) for k in ("units", "calendar")}
    for key in bands[0].attrs:
        if not key.startswith("NETCDF_DIM_"):
            continue
        dim = key.removeprefix("NETCDF_DIM_")
        axis = {
            name: text_of(attrs, f"{dim}#{name}") or text_of(attrs, f"GDAL_{dim}#{name}")
            for name in ("units", "calendar")
        }
        values = [numbers(band.attrs, key) for band in bands]
        if " since " in axis["units"] and all(len(value) == 1 for value in values):
            return np.concatenate(values).astype(float), axis
    return None


def as_axis(stamps: list[Stamp]) -> Axis:
    return np.array(stamps, float), {"units": _EPOCH, "calendar": GREGORIAN}
