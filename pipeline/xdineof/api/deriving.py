"""The functions that derive something from a result: means, members, scores and a page."""

import json
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any, Unpack

import xarray as xr

from xdineof.commands import display, keywords
from xdineof.commands.keywords import (
    AverageOptions,
    EnsembleOptions,
    PathOrURL,
    ReportOptions,
    Store,
    ValidateOptions,
)
from xdineof.settings import Execution
from xdineof.storage.access import explaining_refusals
from xdineof.storage.locations import Location

if TYPE_CHECKING:
    from xdineof.commands.average.forms import Mean


def average(store: Store, **options: Unpack[AverageOptions]) -> xr.Dataset:
    """Take means over a region, in periods of time or both, with standard errors.

    Parameters
    ----------
    store
        The Zarr store of a fill, or the Dataset that `fill` returned.
    **options
        - `var`: a variable, or a list of them. Default: all.
        - `bbox`: average over this box: west, south, east, north, in degrees.
        - `mask`: a DataArray or `FILE#VAR`, nonzero over the cells to average.
        - `period`: also average in time, by `month`, `season`, `year`, `all` or a duration such as
          `8d`.
        - `maps`: average each cell in time alone, by the `period` or else over all images.
        - `members`: how many members of an ensemble give the errors. Default: 20 to 100.
        - `output`: a `.csv`, `.nc` or `.png` file or URL to write, or a list of them.
        - `overwrite`: replace a file that is not an earlier series.
        - `workers`, `scheduler`, `memory_limit` and `storage_options`, as in `Settings`.

    Returns
    -------
    xarray.Dataset
        Along time, the mean `NAME` and its standard error `NAME_error`. If the fill had `max_gap`
        or `max_error`, they are of the cells with values, whose share is `NAME_coverage`.

    Raises
    ------
    InputError
        For bad options, such as a region without sea.

    Examples
    --------
    >>> means = xdineof.average("filled.zarr", output="means.csv")
    >>> upper = means["sst"] + 2 * means["sst_error"]
    """
    from xdineof.commands.average.forms import as_dataset

    return xr.decode_cf(as_dataset(*average_series(store, **options)), decode_timedelta=False)


@explaining_refusals()
def average_series(store: Store, **options: Unpack[AverageOptions]) -> tuple[list["Mean"], str]:
    """`average` before it becomes a Dataset, for the command line: the means, and their region."""
    from xdineof.commands.average.job import Averaging, average
    from xdineof.commands.chaining import as_store

    request = Averaging.parse(keywords.accepted(options, AverageOptions))
    with as_store(store, request) as source:
        return average(source, request, display.stages())


@explaining_refusals()
def ensemble(
    store: Store,
    /,
    *,
    members: int = 20,
    output: PathOrURL | None = None,
    **options: Unpack[EnsembleOptions],
) -> xr.Dataset:
    """Draw fields that the observations leave possible, for the error of anything derived.

    Compute your quantity from each member. The spread of the results is its error.

    Parameters
    ----------
    store
        The Zarr store of a fill, or the Dataset that `fill` returned.
    members
        How many to draw. A member depends only on the seed and its number.
    output
        A Zarr store to write them to, or a NetCDF file if it ends in `.nc`.
    **options
        - `seed`: another seed gives other members. Default: 0.
        - `var`: a variable, or a list of them. Default: all.
        - `bbox`, `start` and `end`: draw only this box and period.
        - `overwrite`: replace an earlier ensemble.
        - `workers`, `scheduler`, `memory_limit`, `scratch` and `storage_options`, as in `Settings`.

    Returns
    -------
    xarray.Dataset
        `NAME(member, time, ...)`, backed by Dask. Without `output`, what you select is drawn each
        time that you compute it, on the active Dask client if there is one.

    Raises
    ------
    InputError
        For bad options, or a request that is too large.

    Examples
    --------
    >>> drawn = xdineof.ensemble("filled.zarr", members=8)
    >>> warm_days = (drawn["sst"] > 20).sum("time").compute()
    >>> error = warm_days.std("member", ddof=1)
    """
    from xdineof.commands.chaining import as_store
    from xdineof.commands.ensemble.job import Drawing, draw
    from xdineof.commands.published import open_published

    if output is not None:
        return open_published(ensemble_output(store, output, members=members, **options))
    request = Drawing.parse(keywords.accepted(options, EnsembleOptions) | {"members": members})
    with as_store(store, request, "an ensemble", keep=True) as source:
        return draw(source, request, display.stages())


@explaining_refusals()
def ensemble_output(store: Store, output: PathOrURL, members: int, **options: Any) -> Location:
    """`ensemble` without opening what it writes, for the command line."""
    from xdineof.commands.chaining import as_store
    from xdineof.commands.ensemble.job import Drawing, write

    request = Drawing.parse(keywords.accepted(options, EnsembleOptions) | {"members": members})
    with as_store(store, request, "an ensemble") as source:
        return write(source, keywords.path(output, "output"), request, display.stages())


@explaining_refusals()
def validate(
    store: Store,
    reference: PathOrURL | xr.DataArray | xr.Dataset,
    **options: Unpack[ValidateOptions],
) -> dict[str, Any]:
    """Score a result against in-situ points or a withheld grid.

    Parameters
    ----------
    store
        The Zarr store of a fill, or the Dataset that `fill` returned.
    reference
        Points in CSV, SeaBASS, NDBC or NetCDF files, or a grid. `FILE#NAME` picks a column or
        variable. xarray data counts as the NetCDF file that it would make, and is copied to the
        temporary folder.
    **options
        - `var`: the store's variable, if it has several.
        - `against`: another run, or another tool's `FILE#NAME`, for a skill score and a t-test.
        - `units`: the reference's units, such as `K` or `degC`, whatever it says.
        - `date_order`: `dmy`, `mdy` or `ymd`, for a date like 01/02/03.
        - `missing_value`: a value that marks gaps in the reference, or a list of them.
        - `level`: the depth to compare at.
        - `position`: the latitude and longitude of a fixed station whose file has no columns
          for them.
        - `max_time_gap`: how far a value may be from its image, such as `3h`.
        - `max_distance_km`: how far a point may be from its cell's centre.
        - `base_error`: the error between satellite and in-situ values. Default: estimated.
        - `storage_options`, as in `Settings`.

    Returns
    -------
    dict
        What `xdineof validate --json` prints, with the `scores` and the counts of values
        `left_out`. A figure that cannot be computed is None.

    Raises
    ------
    InputError
        For a reference that cannot be read or matched.

    Examples
    --------
    >>> found = xdineof.validate("filled.zarr", "buoys.csv", max_time_gap="6h")
    >>> rmse = found["scores"]["all"]["rmse"]
    """
    from xdineof.commands.chaining import LABEL, as_store, store_behind
    from xdineof.commands.validate import job, xarray_reference
    from xdineof.commands.validate.request import Request
    from xdineof.output.contents import as_json

    given = keywords.accepted(options, ValidateOptions)
    given.pop("quiet", None)
    against = given.pop("against", None)
    access = Execution.parse({"storage_options": given.get("storage_options", {})})
    request = Request.parse(given | {"missing_value": keywords.listed(given.get("missing_value"))})
    with ExitStack() as copies:
        source = copies.enter_context(as_store(store, access))
        if against is not None:
            # A path may also name another tool's file, and end in #NAME.
            is_data = isinstance(against, xr.Dataset)
            other = copies.enter_context(as_store(against, access)) if is_data else against
            request = request.model_copy(update={"against": keywords.path(other, "against")})
        if isinstance(reference, xr.DataArray | xr.Dataset):
            found = xarray_reference.validate(source, reference, request)
        else:
            found = job.validate(source, keywords.path(reference, "reference"), request)
    if (place := store_behind(store, access)) is None or place.url != source:
        found["output"] = str(place or LABEL)
    return dict(json.loads(as_json(found)))


@explaining_refusals()
def report(store: Store, **options: Unpack[ReportOptions]) -> str:
    """Show a result as one self-contained HTML page.

    Parameters
    ----------
    store
        The Zarr store of a fill, or the Dataset that `fill` returned.
    **options
        - `output`: the page to write. Default: beside the store, with its name and `.html`, or
          for a Dataset in memory `xdineof-report.html`.
        - `var`: a variable to show, or a list of them. Default: all, up to eight.
        - `overwrite`: replace a page that is not an earlier report.
        - `workers`, `scheduler`, `memory_limit` and `storage_options`, as in `Settings`.

    Returns
    -------
    str
        The page's path or URL.

    Raises
    ------
    InputError
        For bad options, or a place that is taken.

    Examples
    --------
    >>> page = xdineof.report("filled.zarr", output="sst.html")
    """
    from xdineof.commands.chaining import as_store, store_behind
    from xdineof.commands.report.writing import Reporting, write_report

    request = Reporting.parse(keywords.accepted(options, ReportOptions))
    with display.stages().stage("report"), as_store(store, request) as source:
        return str(write_report(source, request, store_behind(store, request)))
