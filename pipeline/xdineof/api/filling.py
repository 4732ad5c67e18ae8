"""The functions that make a result, or bring it up to date."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, Unpack

import xarray as xr

from xdineof.commands import display, keywords
from xdineof.commands.inputs import as_inputs
from xdineof.commands.keywords import (
    FillOptions,
    PathOrURL,
    RefitOptions,
    RunOptions,
    Store,
    UpdateOptions,
)
from xdineof.reading import compatibility
from xdineof.settings import Settings
from xdineof.storage.access import explaining_refusals
from xdineof.storage.locations import Location

if TYPE_CHECKING:
    from xdineof.commands.stored_fit import StoredFit

Data = xr.DataArray | xr.Dataset | PathOrURL | Sequence[PathOrURL]


@explaining_refusals()
def fill(
    data: Data,
    settings: Settings | None = None,
    /,
    *,
    output: PathOrURL | None = None,
    model: Store | None = None,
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
    model
        The store of another fill on the same grid, or the Dataset that it returned. Its model and
        settings are applied to `data`, nothing is fitted, and the store is left alone.
    **options
        Any field of `Settings`, such as `var`, `method`, `log`, `mask` or `workers`. They take
        precedence over `settings`.

    Returns
    -------
    xarray.Dataset
        `NAME`, `NAME_error` and `NAME_flag`; the input `NAME_observed` and the validation points
        `NAME_validation`; the scores `NAME_rmse`, `NAME_baseline_rmse` and `NAME_z`; and the EOFs
        `NAME_eof` with their `amplitude`, `singular_value`, `explained_variance` and `cv_rmse`.
        `average`, `ensemble`, `validate`, `report` and `plot` take it. With `output`, it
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
        with _with_model(model, chosen) as (chosen, stored):
            result, done = fill_dataset(as_inputs(data), chosen, display.stages(), stored)
        done.close(chosen)
        return result
    fill_output(data, output, chosen, model)
    return open_published(Location.parse(output, chosen.storage_options))


@explaining_refusals()
def fill_output(
    data: Data, output: PathOrURL, settings: Settings, model: Store | None = None
) -> dict[str, Any]:
    """`fill` without opening the result, for the command line. Returns the summary."""
    from xdineof.commands.fill import fill

    target = keywords.path(output, "output")
    with _with_model(model, settings) as (settings, stored):
        return fill(as_inputs(data), target, settings, display.stages(), stored).close(settings)


@contextmanager
def _with_model(
    model: Store | None, settings: Settings
) -> Iterator[tuple[Settings, "StoredFit | None"]]:
    """Give the settings of a fill, and the stored model that it applies, if any."""
    if model is None:
        yield settings, None
        return
    from xdineof.commands.chaining import as_store
    from xdineof.commands.stored_fit import StoredFit

    with as_store(model, settings, "--model", keep=True) as store:
        stored = StoredFit.open(store, settings)
        with compatibility.continuing(stored.result.attrs, updating=True):
            yield stored.settings, stored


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
    """Say how the input is understood and what a fill would need, without computing.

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
        process is both worker and client. `variables` has for each name what was `understood`
        of it, in words by subject, its `shape`, its `bytes` as float32,
        the most `fit_pixels`, and the `count` and `shape` of its `reads`, `blocks`,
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
