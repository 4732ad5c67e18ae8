"""Time whole xdineof processes, beside the GHER Fortran DINEOF.

    python benchmarks/speed.py ARCHIVE.nc... [--peer BINARY] [--runs NAME...]

`update` adds the last image to a store of the others. `threads` and `workers` fit on all pixels.
The Fortran program runs on two BLAS threads. Nothing else should run meanwhile.
"""

import argparse
import compileall
import tempfile
from pathlib import Path

import xarray as xr

import measure
import peer

DINEOF = "--method dineof --max-modes 40 --validation random --filter-alpha 0".split()  # noqa: SIM905
RUNS = {
    "auto": [],
    "dineof": DINEOF,
    "plain": ["--method", "dineof"],
    "update": [],
    "threads": [*DINEOF, "--fit-pixels", "1000000"],
    "workers": [*DINEOF, "--fit-pixels", "1000000", "--workers", "2"],
}


def time_run(archive: Path, name: str) -> dict:
    with tempfile.TemporaryDirectory() as scratch:
        store, first, last = (f"{scratch}/{n}" for n in ("filled.zarr", "first.nc", "last.nc"))
        if name == "update":
            with xr.open_dataset(archive) as data:
                data.sst[:-1].to_netcdf(first)
                data.sst[-1:].to_netcdf(last)
            measure.run("fill", first, "-o", store)
            record = measure.run("update", last, "-o", store)
        else:
            options = ["--var", "sst", *RUNS[name]]
            record = measure.run("fill", archive, "-o", store, *options)
        return record | {"rmse": peer.gap_rmse(xr.open_zarr(store)["sst"].values, archive)}


def show(label: str, record: dict) -> None:
    modes = record.get("modes") or record.get("choices", {}).get("modes", "the stored")
    print(f"{label}: {record['seconds']:.1f} s, RMSE {record['rmse']:.5f}, {modes} modes")
    if "stage_seconds" in record:
        print(f"  {record['peak_mb']:.0f} MB; {measure.stages(record)}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("archives", type=Path, nargs="+")
    parser.add_argument("--peer", type=Path, help="the Fortran program")
    parser.add_argument("--runs", nargs="*", choices=RUNS, default=["auto", "dineof", "plain"])
    args = parser.parse_args()
    # As an installed package is, even where Python may not write bytecode as it runs.
    for package in ("pipeline", "tasks"):
        compileall.compile_dir(Path(__file__).parents[1] / package, quiet=1)
    for archive in args.archives:
        for name in args.runs:
            show(f"{archive.stem} {name}", time_run(archive, name))
        if args.peer:
            show(f"{archive.stem} Fortran", peer.time_peer(args.peer, archive, 2))
