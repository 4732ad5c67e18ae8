"""Memory and scaling on simulated Zarr archives.

    python benchmarks/scale.py FOLDER [RUN ...]
    python benchmarks/scale.py FOLDER globe [--images 8] [--grid 4320 8640] [--method auto]

Archives are made in FOLDER if they are not there. The first form needs about 25 GB of disk for
all its runs, and the second about 2 GB for each image.
"""

import argparse
import shutil
from pathlib import Path

import numpy as np
import psutil
import xarray as xr
import zarr
from scipy.ndimage import zoom

import globe
import measure
import xdineof

DINEOF = ["--method", "dineof", "--max-modes", "5"]
RUNS = {
    "full": ((900, 1000, 1000), DINEOF, 2),
    "one-worker": ((900, 1000, 1000), DINEOF, 1),
    "one-core": ((900, 1000, 1000), DINEOF, 1),
    "tenth-of-pixels": ((900, 316, 316), DINEOF, 2),
    "tenth-of-images": ((90, 1000, 1000), DINEOF, 2),
    "auto": ((200, 1000, 1000), [], 2),
}


def _smooth(rng: np.random.Generator, shape: tuple[int, int], length: int) -> np.ndarray:
    coarse = rng.standard_normal([size // length + 4 for size in shape]).astype("f4")
    return zoom(coarse, length, order=3)[: shape[0], : shape[1]]


def write_archive(path: Path, shape: tuple[int, int, int]) -> None:
    """Lasting patterns, drifting eddies and noise, half of it under moving clouds."""
    images, rows, columns = shape
    rng = np.random.default_rng(0)
    patterns = np.stack([_smooth(rng, shape[1:], rows // (3 + k)) / (1 + k) for k in range(6)])
    eddies, sky = _smooth(rng, shape[1:], 8), _smooth(rng, shape[1:], 30)
    land = _smooth(rng, shape[1:], rows // 4) > 1.1
    xr.Dataset(
        coords={
            "time": xr.date_range("2010-01-01", periods=images),
            "lat": ("lat", np.linspace(20, 45, rows), {"units": "degrees_north"}),
            "lon": ("lon", np.linspace(0, 30, columns), {"units": "degrees_east"}),
        }
    ).to_zarr(path, consolidated=False)
    array = zarr.create_array(
        path / "sst",
        shape=shape,
        chunks=(1, rows, columns),
        dtype="f4",
        fill_value=np.nan,
        dimension_names=("time", "lat", "lon"),
    )
    amplitudes = rng.standard_normal(len(patterns))
    for t in range(images):
        amplitudes = 0.9 * amplitudes + 0.44 * rng.standard_normal(len(patterns))
        image = (
            18 + np.tensordot(amplitudes.astype("f4"), patterns, 1) + 0.25 * np.roll(eddies, t, 1)
        )
        image += 0.15 * rng.standard_normal(shape[1:], np.float32)
        cloudy = np.roll(sky, rng.integers(rows, size=2), (0, 1)) > rng.normal(0, 0.4)
        array[t] = np.where(cloudy | land, np.nan, image)


def run_archive(folder: Path, name: str) -> None:
    shape, options, workers = RUNS[name]
    archive, output = folder / f"{'x'.join(map(str, shape))}.zarr", folder / "filled.zarr"
    if not archive.exists():
        write_archive(archive, shape)
    # A lone worker otherwise leaves its file writes and the scheduler to an idle core.
    cores = psutil.Process().cpu_affinity()
    psutil.Process().cpu_affinity(cores[:1] if name == "one-core" else cores)
    record = measure.run(
        "fill", archive, "-o", output, *options, "--workers", workers, "--memory-limit", "1GB"
    )
    psutil.Process().cpu_affinity(cores)
    size, _ = measure.size_of(output)
    shutil.rmtree(output)
    print(
        f"{name} {shape}: {record['seconds']:.1f} s, {record['peak_mb']:.0f} MB in all "
        f"processes, result {size / 1e9:.2f} GB"
    )
    print(f"  {measure.stages(record)}", flush=True)


def run_globe(folder: Path, shape: tuple[int, int, int], method: str, memory_limit: str) -> None:
    """The client's part in a global run on two workers, and how true `plan` is."""
    archive, output = folder / f"globe-{'x'.join(map(str, shape))}.zarr", folder / "filled.zarr"
    if not archive.exists():
        partial = archive.with_suffix(".partial")
        shutil.rmtree(partial, ignore_errors=True)
        globe.write(partial, shape)
        partial.rename(archive)
    options = {"var": "sst", "method": method, "workers": 2, "memory_limit": memory_limit}
    plan = xdineof.plan(archive, **options)
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in options.items()]
    record = measure.run("fill", archive, "-o", output, *flags, scratch=folder / "scratch")
    size, objects = measure.size_of(output)
    rmse, filled = globe.rmse_in_gaps(archive, output)
    shutil.rmtree(output)
    core, client = record["core_seconds"], record["client_seconds"]
    print(f"globe {shape}, {method}: {record['seconds']:.1f} s\n  {measure.stages(record)}")
    print(f"  core time {core:.1f} s, {1e6 * core / np.prod(shape):.2f} µs a cell")
    print(f"  client and scheduler {client:.1f} s, {client / core:.2%} of it")
    for name in ("client", "worker", "scratch"):
        promised = plan[f"{name}_bytes"] / 1e6
        print(f"  {name}: {record[f'{name}_mb']:.0f} MB at its peak, {promised:.0f} MB in the plan")
    print(f"  result {size / 1e9:.2f} GB in {objects} objects")
    print(f"  RMSE under clouds {rmse:.3f} K, with {filled:.1%} of those cells filled", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("runs", nargs="*", help=f"globe, or any of {', '.join(RUNS)}")
    parser.add_argument("--images", type=int, default=8)
    parser.add_argument("--grid", type=int, nargs=2, default=(4320, 8640))
    parser.add_argument("--method", default="auto")
    parser.add_argument("--memory-limit", default="4GB")
    given = parser.parse_args()
    for name in given.runs or RUNS:
        if name == "globe":
            run_globe(given.folder, (given.images, *given.grid), given.method, given.memory_limit)
        else:
            run_archive(given.folder, name)
