"""Memory and scaling on simulated Zarr archives with one image a chunk.

    python benchmarks/scale.py FOLDER [RUN ...]

Archives are made in FOLDER if they are not there. All runs together need about 25 GB of disk.
"""

import shutil
import sys
from pathlib import Path

import numpy as np
import psutil
import xarray as xr
import zarr
from scipy.ndimage import zoom

import measure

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


if __name__ == "__main__":
    folder, cores = Path(sys.argv[1]), psutil.Process().cpu_affinity()
    for name in sys.argv[2:] or RUNS:
        shape, options, workers = RUNS[name]
        archive, output = folder / f"{'x'.join(map(str, shape))}.zarr", folder / "filled.zarr"
        if not archive.exists():
            write_archive(archive, shape)
        # A lone worker otherwise leaves its file writes and the scheduler to an idle core.
        psutil.Process().cpu_affinity(cores[:1] if name == "one-core" else cores)
        record = measure.run(
            "fill", archive, "-o", output, *options, "--workers", workers, "--memory-limit", "1GB"
        )
        size = sum(file.stat().st_size for file in output.rglob("*") if file.is_file())
        shutil.rmtree(output)
        print(
            f"{name} {shape}: {record['seconds']:.1f} s, {record['peak_mb']:.0f} MB in all "
            f"processes, result {size / 1e9:.2f} GB"
        )
        print(f"  {measure.stages(record)}", flush=True)
