"""The function that puts several sources on one grid, for `fill` to take."""

from collections.abc import Mapping
from typing import Any, Unpack

import xarray as xr

from xdineof.api.filling import Data
from xdineof.commands import display, keywords
from xdineof.commands.keywords import MergeOptions, PathOrURL
from xdineof.storage.access import explaining_refusals
from xdineof.storage.locations import Location


@explaining_refusals()
def merge(
    sources: Data | Mapping[str, Data | Mapping[str, Any]],
    /,
    *,
    output: PathOrURL | None = None,
    grid: float | PathOrURL | xr.DataArray | xr.Dataset | None = None,
    step: str | None = None,
    reference: str | None = None,
    **options: Unpack[MergeOptions],
) -> xr.Dataset:
    """Put swaths, grids and points of one quantity on one grid and time axis, without biases.

    Parameters
    ----------
    sources
        One input, or a dict of them by name. An input is what `fill` takes, a list of xarray data,
        or a file of points, and a path may end in `#VAR`.
        A source with settings of its own is a dict with the key
        `inputs` and any of `var`, `units`, `error`, `date_order`, `position` and the rules for
        reading that are listed under `options`.
    output
        A Zarr store, or a NetCDF file if it ends in `.nc`. A store that exists gets the new and
        the late files.
    grid
        A step in degrees, or a file or xarray data whose grid to take. Default: the finest grid
        among the sources.
    step
        The length of a time step, such as `6h`. Default: `1d`.
    reference
        The name of the source that has no bias. Default: the first.
    **options
        `bbox`, `start`, `end`, `log` and `overwrite`. The rules for reading `keep_where`,
        `min_quality`, `sses_bias`, `sses_error`, `error_var`, `variance_var`, `count_var`,
        `missing_value`, `level`, `date_pattern` and `skip_bad_files`. And `workers`, `scheduler`,
        `memory_limit`, `scratch`, `disk_cache`, `storage_options` and `summary`. All are as in
        `Settings`.

    Returns
    -------
    xarray.Dataset
        `NAME`, `NAME_error` and `NAME_count`, with the first source's name and units. `fill` takes
        it as it is. `NAME_bias`, `NAME_gain`, `NAME_noise` and `NAME_unexplained` describe each
        source. With `output`, it is read lazily from there.

    Raises
    ------
    InputError
        For bad input or settings. The message names the source.

    Examples
    --------
    >>> sources = {"satellite": "daily/*.nc", "buoys": "buoys.csv"}
    >>> merged = xdineof.merge(sources, reference="buoys")
    >>> filled = xdineof.fill(merged)
    """
    from xdineof.commands.merge.job import execution_of, merge_dataset
    from xdineof.commands.merge.request import MergeRequest
    from xdineof.commands.published import open_published

    asked = {"grid": grid, "step": step, "reference": reference}
    chosen = keywords.accepted(options, MergeOptions)
    chosen |= {key: value for key, value in asked.items() if value is not None}
    if output is not None:
        merge_output(sources, output, chosen)
        return open_published(Location.parse(output, chosen.get("storage_options")))
    request = MergeRequest.of(sources, chosen)
    merged, report = merge_dataset(request, display.stages())
    report.close(execution_of(request))
    return merged


@explaining_refusals()
def merge_output(sources: Any, output: PathOrURL, options: Mapping[str, Any]) -> dict[str, Any]:
    """`merge` without opening the result, for the command line. Returns the summary."""
    from xdineof.commands.merge.job import execution_of, merge_into
    from xdineof.commands.merge.request import MergeRequest

    request = MergeRequest.of(sources, options)
    report = merge_into(request, keywords.path(output, "output"), display.stages())
    return report.close(execution_of(request))
