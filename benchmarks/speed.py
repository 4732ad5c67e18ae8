"""Time xdineof beside the GHER Fortran DINEOF, whole process against whole process.

    python benchmarks/speed.py BINARY ARCHIVE.nc... [--peer-times FILE]

The Fortran program runs on two BLAS threads, then on one until that is no longer faster. With
--peer-times its results are kept in FILE, and those already there are not measured again.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import xarray as xr

import measure
import peer

METHODS = {
    "dineof": "--method dineof --max-modes 40 --validation random --filter-alpha 0".split(),  # noqa: SIM905
    "auto": [],
}


def peer_time(binary: Path, archive: Path, kept: Path | None) -> dict:
    lines = kept.read_text().splitlines() if kept and kept.exists() else []
    known = {r["threads"]: r for r in map(json.loads, lines) if r["archive"] == archive.stem}
    for threads in (2, 1):
        if threads not in known:
            limit = known[2]["seconds"] if threads == 1 else None
            known[threads] = peer.time_peer(binary, archive, threads, limit)
            if kept:
                with kept.open("a") as file:
                    print(json.dumps(known[threads]), file=file)
    return min((r for r in known.values() if r["seconds"]), key=lambda r: r["seconds"])


def own_time(archive: Path, options: list[str]) -> dict:
    with tempfile.TemporaryDirectory() as scratch:
        store = f"{scratch}/filled.zarr"
        record = measure.run("fill", archive, "-o", store, "--var", "sst", *options)
        return record | {"rmse": peer.gap_rmse(xr.open_zarr(store)["sst"].values, archive)}


def help_seconds() -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, "-m", "xdineof", "--help"], check=True, capture_output=True)
    return time.perf_counter() - start


def _outcome(record: dict, modes: int) -> str:
    return f"{record['seconds']:.1f} s, RMSE {record['rmse']:.4f}, {modes} modes"


def compare(archive: Path, method: str, theirs: dict, rate: float) -> float:
    ours = own_time(archive, METHODS[method])
    ratio = theirs["seconds"] / ours["seconds"]
    outcome = _outcome(ours, ours["choices"]["modes"])
    print(f"  {method}: {outcome}, {ratio:.1f} times faster, {ours['peak_mb']:.0f} MB")
    print(f"    {measure.stages(ours)}")
    if operations := ours["choices"].get("fit_operations"):
        reached = operations / 1e9 / ours["stage_seconds"]["fit EOFs"]
        print(f"    fit: {reached:.0f} GFLOP/s, {reached / rate:.0%} of the matrix-multiply rate")
    return ratio


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("binary", type=Path)
    parser.add_argument("archives", type=Path, nargs="+")
    parser.add_argument("--peer-times", type=Path)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    args = parser.parse_args()
    rate = measure.matmul_gflops()
    print(f"float32 matrix multiply: {rate:.0f} GFLOP/s; --help: {help_seconds():.2f} s")
    ratios = []
    for archive in args.archives:
        theirs = peer_time(args.binary, archive, args.peer_times)
        outcome = _outcome(theirs, theirs["modes"])
        print(f"{archive.stem}: Fortran on {theirs['threads']} threads: {outcome}")
        ratios.append([compare(archive, method, theirs, rate) for method in args.methods])
    for method, mean in zip(args.methods, np.exp(np.log(ratios).mean(axis=0)), strict=True):
        print(f"{method}: {mean:.1f} times faster in the geometric mean")
