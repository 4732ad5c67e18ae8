"""How fast `xdineof merge` bins swath pixels, and whether more files take more memory.

    python benchmarks/merge.py [--files N]

The swaths are simulated: 1,500 x 1,000 clear pixels of 1 km, four a day, on a grid of 0.05 degrees.
Nothing else should run meanwhile.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import xarray as xr

import measure
import xdineof
from xdineof.reading.swaths import Swath

SHAPE, GRID, BOX = (1500, 1000), 0.05, (0, 28, 20, 47)


def write_swaths(folder, count):
    folder.mkdir()
    rng, (along, across) = np.random.default_rng(0), 0.01 * np.indices(SHAPE, "f4")
    for number in range(count):
        lat, lon = 30 + along + 0.15 * across, rng.uniform(3, 9) + across - 0.15 * along
        sst = 290 + np.sin(lat) + np.cos(lon) + 0.2 * rng.standard_normal(SHAPE, "f4")
        start = np.datetime64("2021-03-01", "ns") + np.timedelta64(6 * number, "h")
        xr.Dataset(
            {
                "sea_surface_temperature": (("time", "nj", "ni"), sst[None], {"units": "kelvin"}),
                "sst_dtime": (("time", "nj", "ni"), np.int16(10 * along[None]), {"units": "s"}),
            },
            {"time": [start], "lat": (("nj", "ni"), lat), "lon": (("nj", "ni"), np.float32(lon))},
            {"cdm_data_type": "swath"},
        ).to_netcdf(folder / f"{number:05}.nc")


def pixels_per_second(folder):
    """The processor time of a whole merge, over all threads, less that of reading its files."""
    paths = sorted(folder.iterdir())
    xdineof.merge(paths[0], grid=GRID, bbox=BOX)  # This imports what a merge needs.
    read, reading = Swath.images, []

    def timed(*arguments):
        start = time.thread_time()
        images = list(read(*arguments))
        reading.append(time.thread_time() - start)
        return images

    Swath.images, start = timed, time.process_time()
    xdineof.merge(folder, grid=GRID, bbox=BOX)
    Swath.images, seconds = read, time.process_time() - start
    pixels = len(paths) * SHAPE[0] * SHAPE[1]
    return pixels / (seconds - sum(reading)), pixels / seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--files", type=int, default=24)
    few = parser.parse_args().files
    with tempfile.TemporaryDirectory() as name:
        for count in (few, 10 * few):
            write_swaths(folder := Path(name) / str(count), count)
            run = measure.run(
                "merge", folder, "-o", f"{folder}.zarr", "--grid", GRID, "--bbox", *BOX
            )
            print(f"{count} files: {run['seconds']:.1f} s, {run['peak_mb']:.0f} MB")
        apart, whole = pixels_per_second(Path(name) / str(few))
        print(f"{apart / 1e6:.1f} million pixels a core-second, and {whole / 1e6:.1f} with reading")


if __name__ == "__main__":
    main()
