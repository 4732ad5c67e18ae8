"""Small simulated archives, and ways to run commands on them and to compare their stores."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import xarray as xr

from xdineof.cli import main
from xdineof.simulation import cloudy_sea

QUICK = ["--method", "smoother", "--modes", "3", "--filter-alpha", "0"]
QUICK_KEYS = 'method = "smoother"\nmodes = 3\nfilter_alpha = 0\n'


@cache
def _sea(shape, seed):
    return cloudy_sea(shape, cover=0.4, seed=seed)[["sst"]]


def sea(images=70, rows=16, columns=20, seed=0) -> xr.Dataset:
    return _sea((images, rows, columns), seed).copy(deep=True)


def save(data: xr.Dataset, path: Path) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    data.to_netcdf(path)
    return path


def save_daily(data: xr.Dataset, folder: Path) -> Path:
    for t in range(data.sizes["time"]):
        image = data.isel(time=[t])
        save(image, folder / f"{str(image.time.values[0])[:10]}.nc")
    return folder


def command(*arguments) -> int:
    return main([str(argument) for argument in arguments])


def summary_of(*arguments, folder: Path) -> dict:
    """Run a command that must succeed, and return its JSON summary."""
    assert command(*arguments, "--summary", folder / "summary.json") == 0
    return json.loads((folder / "summary.json").read_text())


def open_latest(repository, group=None) -> xr.Dataset:
    """An Icechunk folder or storage, as any reader opens it, without xdineof."""
    import icechunk

    if not isinstance(repository, icechunk.Storage):
        repository = icechunk.local_filesystem_storage(str(repository))
    store = icechunk.Repository.open(repository).readonly_session("main").store
    return xr.open_zarr(store, group=group, chunks=None, consolidated=False)


def load(store, group=None, **options) -> xr.Dataset:
    if isinstance(store, str | Path) and str(store).endswith(".icechunk"):
        return open_latest(store, group).load()
    store = str(store) if isinstance(store, Path) else store
    return xr.open_zarr(store, group=group, chunks=None, **options).load()


def snapshot(store: Path) -> dict[str, tuple[bytes, int]]:
    """Every file's bytes, and when it was written."""
    files = (path for path in store.rglob("*") if path.is_file())
    return {str(p.relative_to(store)): (p.read_bytes(), p.stat().st_mtime_ns) for p in files}


def assert_same_result(store, expected, tolerance=1e-4, **options) -> None:
    for group in (None, "observations"):
        ours, theirs = load(store, group, **options), load(expected, group)
        xr.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance)


def rmse(a, b) -> float:
    return float(np.sqrt(np.nanmean((np.asarray(a) - np.asarray(b)) ** 2)))
