"""The Python interface: one function for each command.

Each imports its command when it is called, so that none pays for the libraries of another.
"""

import json
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Unpack

import xarray as xr

from xdineof.commands import display, keywords
from xdineof.commands.inputs import as_inputs
from xdineof.commands.keywords import (
    AverageOptions,
    EnsembleOptions,
    FillOptions,
    PathOrURL,
    RefitOptions,
    ReportOptions,
    RunOptions,
    UpdateOptions,
    ValidateOptions,
)
from xdineof.settings import Settings
from xdineof.storage.access import explaining_refusals
from xdineof.storage.locations import Location

if TYPE_CHECKING:
    from xdineof.commands.average.forms import Mean

Data = xr.DataArray | xr.Dataset | PathOrURL | Sequence[PathOrURL]


@explaining_refusals()
def fill(
    data: Data,
    settings: Settings | None = None,
    /,
    *,
    output: PathOrURL | None = None,
    **options: Unpack[FillOptions],
) -> xr.Dataset:
    """Fill the gaps in an image series.

    The fit runs at once, on the active Dask client if there is one.

    Parameters
    ----------
    data
        A DataArray or Dataset, in memory or backed by Dask, which is not changed. Or a file,
        folder, glob, Zarr store or URL, or a list of them.
    settings
        Settings to start from.
    output
        A path or URL to write to: NetCDF if it ends in `.nc` or `.nc4`, a folder of GeoTIFFs if it
        ends in `.tif` or `.tiff`, and otherwise a Zarr store, which the other functions can then
        work on.
    **options
        Any field of `Settings`, such as `var`, `method`, `log`, `mask` or `workers`. They take
        precedence over `settings`.

    Returns
    -------
    xarray.Dataset
        `NAME`, `NAME_error` and `NAME_flag`, with the validation points `NAME_validation`, the
        EOFs `NAME_eof`, `singular_value`, `explained_variance` and `cv_rmse`. With `output`, it
        is read lazily from there, and has those of them that the format holds. Without, it is in
        memory, unless `data` is backed by Dask: then so is the result, and its staged data lasts
        until Python exits.

    Raises
    ------
    InputError
        For bad input or settings.

    Examples
    --------
    >>> filled = xdineof.fill(xr.open_dataset("cloudy.nc")["sst"])
    >>> filled = xdineof.fill("daily/*.nc", output="filled.zarr", method="smoother")
    """
    from xdineof.commands.fill import fill_dataset
    from xdineof.commands.published import open_published

    chosen = keywords.merged(settings, options)
    if output is None:
        result, done = fill_dataset(as_inputs(data), chosen, display.stages())
        done.close(chosen)
        return result
    fill_output(data, output, chosen)
    return open_published(Location.parse(output, chosen.storage_options))


@explaining_refusals()
def fill_output(data: Data, output: PathOrURL, settings: Settings) -> dict[str, Any]:
    """`fill` without opening the result, for the command line. Returns the summary."""
    from xdineof.commands.fill import fill

    target = keywords.path(output, "output")
    return fill(as_inputs(data), target, settings, display.stages()).close(settings)


@explaining_refusals()
def update(data: Data, /, *, output: PathOrURL, **options: Unpack[UpdateOptions]) -> dict[str, Any]:
    """Add new, late or corrected images to a store, with its own model and settings.

    Parameters
    ----------
    data
        As for `fill`. Images that the store already has, unchanged, are passed over.
    output
        The Zarr store of a fill.
    **options
        `skip_bad_files`, `workers`, `scheduler`, `memory_limit`, `scratch`, `disk_cache`,
        `storage_options` and `summary`, as in `Settings`.
        `covariate` gives the store's covariates again, in their
        order, if they have moved, need credentials or were arrays.

    Returns
    -------
    dict
        The JSON summary. Its `action` is `updated` or `unchanged`, `images` counts what came, and
        `refit_advised` says whether the model has drifted.

    Raises
    ------
    InputError
        For bad input or settings, such as images on another grid.

    Examples
    --------
    >>> summary = xdineof.update("daily/*.nc", output="filled.zarr")
    >>> if summary["refit_advised"]:
    ...     xdineof.refit("filled.zarr")
    """
    from xdineof.commands.update.job import update

    chosen = Settings.parse(keywords.accepted(options, UpdateOptions))
    target = keywords.path(output, "output")
    return update(as_inputs(data), target, chosen, display.stages()).close(chosen)


@explaining_refusals()
def refit(output: PathOrURL, **options: Unpack[RefitOptions]) -> dict[str, Any]:
    """Fit a store anew from the observations that it holds, and replace it.

    Parameters
    ----------
    output
        The Zarr store of a fill. Its input files are not needed.
    **options
        Fields of `Settings`, which replace the store's own. A narrower `start` or `end` removes
        the images outside it from the store. Those that act only while files are read, such as
        `var`, `bbox` or `min_quality`, are refused.

    Returns
    -------
    dict
        The JSON summary, with the `choices` and the `validation` of the new fit.

    Raises
    ------
    InputError
        For bad settings, or if a file that they name is gone. The store is then as it was.

    Examples
    --------
    >>> summary = xdineof.refit("filled.zarr", method="dineof", max_modes=10)
    >>> rmse = summary["validation"]["sst"]["rmse"]
    """
    from xdineof.commands.refit import refit_stored

    chosen = keywords.merged(None, options)
    return refit_stored(keywords.path(output, "output"), chosen, display.stages()).close(chosen)


@explaining_refusals()
def run(recipe: PathOrURL, **options: Unpack[RunOptions]) -> dict[str, Any]:
    """Fill, update or refit, as a recipe and the state of its output require.

    Parameters
    ----------
    recipe
        A local TOML file. Relative paths in it start from its folder.
    **options
        `workers`, `scheduler`, `memory_limit`, `scratch`, `disk_cache`, `storage_options` and
        `summary`, as in `Settings`. They override the recipe's keys.

    Returns
    -------
    dict
        The JSON summary. Its `action` is `filled`, `updated`, `unchanged` or `refitted`.

    Raises
    ------
    InputError
        For a bad recipe or bad input.

    Examples
    --------
    >>> action = xdineof.run("recipe.toml", memory_limit="4GB")["action"]
    """
    from xdineof.commands.run.job import run
    from xdineof.commands.run.recipe import Recipe, load

    given = keywords.accepted(options, RunOptions)
    # The command line has read the recipe already, to learn whether to be quiet.
    loaded = recipe if isinstance(recipe, Recipe) else load(keywords.path(recipe, "recipe"))
    loaded = loaded.overridden(given)
    return run(loaded, display.stages()).close(loaded.settings)


@explaining_refusals()
def plan(data: Data, **options: Unpack[FillOptions]) -> dict[str, Any]:
    """Give the sizes, tasks, memory and scratch space of a fill, without computing.

    Parameters
    ----------
    data
        As for `fill`. Only its metadata and coordinates are read.
    **options
        As for `fill`. An `output` is left alone: it only tells whether the result goes to a
        bucket.

    Returns
    -------
    dict
        `method`, `workers`, `threads`, `in_memory`, and in bytes `memory_limit` (per worker),
        `task_bytes`, `worker_bytes`, `client_bytes` and `scratch_bytes`. On threads, the one
        process is both worker and client. `variables` has for each name its `shape`, its `bytes`
        as float32, the most `fit_pixels`, and the `count` and `shape` of its `reads`, `blocks`,
        `tiles` (None if the method has none) and `output_chunks`. `remote` is None if all data
        are local. Otherwise it has the `requests`, `fetched_bytes` and `written_bytes` of the run,
        and each worker's `memory_cache_bytes` and `disk_cache_bytes`.

    Raises
    ------
    InputError
        For bad input or settings, or if the fill cannot fit in the memory limit.

    Examples
    --------
    >>> figures = xdineof.plan("daily/*.nc", workers=8, memory_limit="4GB")
    >>> gigabytes = figures["scratch_bytes"] / 1e9
    """
    from xdineof.commands.plan import figures

    given = {key: value for key, value in options.items() if key != "output"}
    output: Any = options.get("output")
    return figures(as_inputs(data), keywords.merged(None, given), output and os.fspath(output))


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
