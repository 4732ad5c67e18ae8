"""Fill xarray data into a Dataset, with no store."""

import atexit
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from uuid import uuid4

import xarray as xr
from threadpoolctl import threadpool_limits

from xdineof.commands import pipeline
from xdineof.cubes.plan import make_plan
from xdineof.errors import InputError
from xdineof.execution.cluster import connect
from xdineof.execution.job import Job
from xdineof.execution.progress import Stages
from xdineof.output.dataset import to_dataset
from xdineof.reading import series_from_xarray
from xdineof.settings import Settings
from xdineof.storage.locations import Location


def fill(
    data: xr.DataArray | xr.Dataset, settings: Settings | None = None, /, **options: Any
) -> xr.Dataset:
    """Fill the gaps in an image series.

    `options` are fields of `Settings`, and take precedence over `settings`. The result holds
    `NAME`, `NAME_error` and `NAME_flag`, with the validation points `NAME_validation`, the EOFs
    `NAME_eof`, `singular_value` and `cv_rmse`.

    The fit runs at once, on the active Dask client if there is one. If `data` is backed by Dask,
    so is the result, and its staged data lasts until the interpreter exits.

    Raises `InputError` for bad input or settings.
    """
    if not isinstance(data, xr.DataArray | xr.Dataset):
        raise InputError(f"fill takes an xarray DataArray or Dataset, not {type(data).__name__}")
    chosen = Settings.parse((settings.model_dump(exclude_unset=True) if settings else {}) | options)
    inputs = series_from_xarray(data, chosen)
    pipeline.check(inputs, chosen)
    lazy = any(series.lazy for series in inputs)
    with connect(chosen) as cluster, threadpool_limits(1, "blas"):
        plan = make_plan(inputs, chosen, cluster)
        with _scratch(chosen, needed=not plan.in_memory, keep=lazy) as scratch:
            cluster.check_visible([], [scratch] if scratch else [])
            job = Job(chosen, plan.cluster, Stages(), scratch)
            return to_dataset(job, pipeline.analyse(job, inputs, plan), lazy)


@contextmanager
def _scratch(settings: Settings, needed: bool, keep: bool) -> Iterator[Location | None]:
    if not needed:
        yield None
        return
    root = Location.parse(settings.scratch or tempfile.gettempdir(), settings.storage_options)
    folder = root / f"xdineof-scratch-{uuid4().hex}"
    try:
        yield folder
    except BaseException:
        folder.remove()
        raise
    if keep:
        atexit.register(folder.remove)
    else:
        folder.remove()
