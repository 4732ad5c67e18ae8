"""Fill a simulated record, update it, and check the values: fill_and_update.py FOLDER

It needs nothing but xdineof's own dependencies, so that it can run on their lowest versions.
"""

import sys
from importlib import import_module
from pathlib import Path

import fsspec
import numpy as np
import xarray as xr

from xdineof import fill
from xdineof.cli import main
from xdineof.reading.formats import ranges
from xdineof.simulation import cloudy_sea

FIRST = 24
"""Images in the fill. The update brings the rest."""


def xdineof(*arguments: object) -> None:
    assert main([*map(str, arguments)]) == 0, arguments


def rms(values: xr.DataArray) -> float:
    return float(np.sqrt((values**2).mean()))


def check(store: Path, sea: xr.Dataset, first: int) -> None:
    """The images from `first` on are complete, near the truth, and have honest errors."""
    observations = xr.open_zarr(store, group="observations").sst.load()
    xr.testing.assert_equal(observations, sea.sst)
    result, sea = (data.isel(time=slice(first, None)) for data in (xr.open_zarr(store).load(), sea))
    np.testing.assert_array_equal(result.sst.notnull(), sea.truth.notnull())
    miss = (result.sst - sea.truth).where(sea.sst.isnull())
    miss_of_mean = (observations.mean("time") - sea.truth).where(sea.sst.isnull())
    z = rms(miss / result.sst_error)
    print(f"RMSE in the gaps {rms(miss):.3f}, of the time mean {rms(miss_of_mean):.3f}, z {z:.2f}")
    assert rms(miss) < 0.5 * rms(miss_of_mean) and 0.6 < z < 1.5


def check_geotiffs(folder: Path, store: Path) -> None:
    """Write them, and read them from a disk and, as from a bucket, by byte ranges."""
    xdineof(
        "fill",
        store,
        "--var",
        "sst",
        "-o",
        folder / "out.tif",
        "--keep-observed",
        "--method",
        "smoother",
    )
    expected = xr.open_zarr(store).sst.values
    fsspec.filesystem("memory").put(str(folder / "out.tif"), "/out.tif", recursive=True)
    ranges.SMALL_FILE = 0
    for source in (folder / "out.tif", "memory://out.tif"):
        again = fill(source, method="dineof", modes=1, keep_observed=True, quiet=True)
        np.testing.assert_array_equal(again.sst.sortby("lat"), expected)


def require_conditional_writes() -> None:
    """s3fs drops, without a word, any argument that botocore does not know."""
    from botocore.session import Session

    put = Session().get_service_model("s3").operation_model("PutObject")
    assert "IfNoneMatch" in put.input_shape.members


def run(folder: Path) -> None:
    sea, store = cloudy_sea((30, 24, 30), cover=0.4), folder / "out.zarr"
    early = sea.isel(time=slice(FIRST))
    early[["sst"]].to_netcdf(folder / "early.nc")
    sea[["sst"]].isel(time=slice(FIRST, None)).to_zarr(folder / "late.zarr", zarr_format=2)

    xdineof("fill", folder / "early.nc", "-o", store)
    check(store, early, 0)
    xdineof("update", folder / "late.zarr", "-o", store, "--workers", 1)
    check(store, sea, FIRST)

    # The remaining dependencies serve other outputs and other file systems.
    xdineof("report", store, "-o", folder / "report.html")
    xdineof("fill", store, "--var", "sst", "-o", folder / "out.nc", "--method", "smoother")
    assert xr.load_dataset(folder / "out.nc", engine="h5netcdf").sst.count() == sea.truth.count()
    for driver in ("s3fs", "gcsfs", "adlfs"):
        import_module(driver)
    require_conditional_writes()
    check_geotiffs(folder, store)


if __name__ == "__main__":
    run(Path(sys.argv[1]))
