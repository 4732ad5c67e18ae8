"""A direction as two series, its sine and its cosine, which have no jump at north."""

import logging
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from xdineof.conventions.directions import COMPONENTS, OF_DIRECTION, component_names, is_direction
from xdineof.errors import InputError
from xdineof.reading import compatibility
from xdineof.reading.series import Lazy, Region, Series
from xdineof.settings import Variable
from xdineof.storage.fetching import Fetch

logger = logging.getLogger(__name__)

_LARGEST = 720


@dataclass(frozen=True, eq=False)
class _Mapped:
    """A `Lazy` of a function of another's values."""

    function: Callable[[np.ndarray], np.ndarray]
    source: Lazy

    def __getitem__(self, region: Region) -> Any:
        values = self.source[region]
        if hasattr(values, "map_blocks"):
            return values.map_blocks(self.function, meta=np.empty((0, 0, 0), values.dtype))
        return self.function(values)

    def reads(self, region: Region) -> Iterable[Fetch]:
        return getattr(self.source, "reads", lambda _: ())(region)


def _component(function: np.ufunc, name: str, degrees: np.ndarray) -> np.ndarray:
    # A sine would hide a code such as -999 from the later look at the values.
    if (codes := degrees[np.abs(degrees) > _LARGEST]).size:
        raise InputError(
            f"{name} is {codes[0]:.7g} in some cells, which a direction cannot be; if that marks "
            f"gaps, declare it with --missing-value={codes[0]:.7g}"
        )
    return np.asarray(function(np.radians(degrees, dtype=float)), degrees.dtype)


def split(series: Series, settings: Variable) -> list[Series]:
    """Return the sine and the cosine of a direction, and any other series as it is."""
    # These settings are in degrees, and so ask for a fill of the plain numbers.
    in_degrees = settings.log or settings.bounds not in ("auto", "none") or settings.max_error
    in_degrees = in_degrees or settings.climatology not in (None, "fit") or settings.scale
    if compatibility.rules() <= 3 or in_degrees or not is_direction(series.name, series.attrs):
        return [series]
    logger.info("Filling the direction %s through its sine and its cosine", series.name)
    kept = {OF_DIRECTION + key: value for key, value in series.attrs.items()}
    mapping = {key: series.attrs[key] for key in ("grid_mapping",) if key in series.attrs}
    return [
        replace(
            series,
            name=name,
            direction=series.name,
            attrs={"long_name": f"{component} of {series.name}", "units": "1"} | kept | mapping,
            values=_Mapped(partial(_component, function, series.name), series.values),
            errors=series.errors and _Mapped(np.radians, series.errors),
            valid_range=(-np.inf, np.inf),
        )
        for name, component, function in zip(
            component_names(series.name), COMPONENTS, (np.sin, np.cos), strict=True
        )
    ]
