"""Time jobs on two workers, on a local disk and in a bucket that is slow to answer.

    python benchmarks/bucket.py [JOB ...]

The bucket is on moto's S3 server, behind a proxy on this machine. It holds the input, the scratch
and the output. The data are simulated. Nothing else should run meanwhile.
"""

import os
import sys
import tempfile
import time
from pathlib import Path

import measure
from xdineof.simulation import cloudy_sea

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from fronts import Front
from services import s3_server

LATENCY = 0.04
SMALL, LARGE = (64, 200, 300), (32, 1200, 1600)
SHAPES = {"fill": SMALL, "dineof": SMALL, "large": LARGE, "uncached": LARGE}
FLAGS = {
    "dineof": ["--method", "dineof"],
    "large": ["--memory-limit", "1GB"],
    "uncached": ["--memory-limit", "1GB", "--disk-cache", "0"],
}


def jobs(name, place):
    """Yield the label and the arguments of each run, in the order in which they must be run."""
    common = ["-o", f"{place}/out.zarr", "--workers", 2]
    yield name, ["fill", f"{place}/first.zarr", *common, *FLAGS.get(name, [])]
    if name == "fill":
        yield "update", ["update", f"{place}/last.zarr", *common]


def main(names):
    answered = []

    def slowly(request, forward):
        time.sleep(LATENCY)
        response = forward(request)
        answered.append(len(response.body))
        return response

    with s3_server() as s3, Front(int(s3.endpoint.rpartition(":")[2])) as front:
        front.rule = slowly
        os.environ.update(s3.env, AWS_ENDPOINT_URL=front.endpoint)
        for name in names:
            images, *grid = SHAPES[name]
            seen = cloudy_sea((images + 1, *grid))[["sst"]]
            # The simulated sea would run past the pole on the large grid.
            seen = seen.assign_coords(lat=seen.lat - seen.lat.mean())
            with tempfile.TemporaryDirectory() as folder:
                for key, part in (("first", slice(images)), ("last", slice(images, None))):
                    chunked = seen.isel(time=part).chunk(time=8, lat=600, lon=800)
                    chunked.to_zarr(f"{folder}/{key}.zarr", consolidated=False)
                s3.location().fs.put(f"{folder}/", s3.location(name).path, recursive=True)
                for (label, local), (_, remote) in zip(
                    jobs(name, folder), jobs(name, s3.url(name)), strict=True
                ):
                    on_disk = measure.run(*local, summarised=False)["seconds"]
                    answered.clear()
                    seconds = measure.run(*remote, summarised=False)["seconds"]
                    fetched = sum(answered) / seen.sst[:images].nbytes
                    figures = f"{len(answered):,} | {fetched:.1f} | {seconds:.0f}"
                    print(f"| {label} | {figures} | {seconds / on_disk:.1f} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or ["fill", "dineof"])
