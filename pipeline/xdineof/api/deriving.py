"""The functions that derive something from a result: means, members, scores and a page."""

import json
from typing import TYPE_CHECKING, Any, Unpack

import xarray as xr

from xdineof.commands import display, keywords
from xdineof.commands.keywords import (
    AverageOptions,
    EnsembleOptions,
    PathOrURL,
    ReportOptions,
    ValidateOptions,
)
from xdineof.storage.access import explaining_refusals
from xdineof.storage.locations import Location

if TYPE_CHECKING:
    from xdineof.commands.average.forms import Mean


def average(store: PathOrURL, **options: Unpack[AverageOptions]) -> xr.Dataset:
    """Take means over a region, in periods of time or both, with standard errors.

    Parameters
    ----------
    store
        The Zarr store of a fill.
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
def average_series(store: PathOrURL, **options: Unpack[AverageOptions]) -> tuple[list["Mean"], str]:
    """`average` before it becomes a Dataset, for the command line: the means, and their region."""
    from xdineof.commands.average.job import Averaging, average

    given = keywords.accepted(options, AverageOptions)
    return average(keywords.path(store, "store"), Averaging.parse(given), display.stages())


@explaining_refusals()
def ensemble(
    store: PathOrURL,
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
        The Zarr store of a fill.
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
    from xdineof.commands.ensemble.job import Drawing, draw
    from xdineof.commands.published import open_published

    if output is not None:
        return open_published(ensemble_output(store, output, members=members, **options))
    request = Drawing.parse(keywords.accepted(options, EnsembleOptions) | {"members": members})
    return draw(keywords.path(store, "store"), request, display.stages())


@explaining_refusals()
def ensemble_output(store: PathOrURL, output: PathOrURL, members: int, **options: Any) -> Location:
    """`ensemble` without opening what it writes, for the command line."""
    from xdineof.commands.ensemble.job import Drawing, write

    request = Drawing.parse(keywords.accepted(options, EnsembleOptions) | {"members": members})
    places = keywords.path(store, "store"), keywords.path(output, "output")
    return write(*places, request, display.stages())


@explaining_refusals()
def validate(
    store: PathOrURL,
    reference: PathOrURL | xr.DataArray | xr.Dataset,
    **options: Unpack[ValidateOptions],
) -> dict[str, Any]:
    """Score a result against in-situ points or a withheld grid.

    Parameters
    ----------
    store
        The Zarr store of a fill.
    reference
        Points in CSV, SeaBASS, NDBC or NetCDF files, or a grid. `FILE#NAME` picks a column or
        variable. xarray data counts as the NetCDF file that it would make, and is copied to the
        temporary folder.
    **options
        - `var`: the store's variable, if it has several.
        - `against`: the store of another run, for a skill score and a t-test.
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
    from xdineof.commands.validate import job, xarray_reference
    from xdineof.commands.validate.request import Request
    from xdineof.output.contents import as_json

    given = keywords.accepted(options, ValidateOptions)
    given.pop("quiet", None)
    request = Request.parse(given | {"missing_value": keywords.listed(given.get("missing_value"))})
    source = keywords.path(store, "store")
    if isinstance(reference, xr.DataArray | xr.Dataset):
        found = xarray_reference.validate(source, reference, request)
    else:
        found = job.validate(source, keywords.path(reference, "reference"), request)
    return dict(json.loads(as_json(found)))


@explaining_refusals()
def report(store: PathOrURL, **options: Unpack[ReportOptions]) -> str:
    """Show a result as one self-contained HTML page.

    Parameters
    ----------
    store
        The Zarr store of a fill.
    **options
        - `output`: the page to write. Default: beside the store, with its name and `.html`.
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
    from xdineof.commands.report.writing import Reporting, write_report

    request = Reporting.parse(keywords.accepted(options, ReportOptions))
    with display.stages().stage("report"):
        return str(write_report(keywords.path(store, "store"), request))
