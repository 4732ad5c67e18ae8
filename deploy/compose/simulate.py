"""Upload the first days of a simulated cloudy sea, one file a day, for recipes/simulated.toml."""

import argparse
import tempfile
from pathlib import Path

import fsspec

from xdineof.simulation import cloudy_sea

BUCKET = "xdineof"
DAYS = 60


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("days", type=int, choices=range(1, DAYS + 1), metavar=f"1..{DAYS}")
    days = parser.parse_args().days
    store = fsspec.filesystem("s3")
    if not store.exists(BUCKET):
        store.mkdir(BUCKET)
    sea = cloudy_sea((DAYS, 36, 48))[["sst"]]
    with tempfile.TemporaryDirectory() as folder:
        for day in range(days):
            # A file that is uploaded again would count as a corrected image.
            if not store.exists(target := f"{BUCKET}/simulated/day{day + 1:02}.nc"):
                sea.isel(time=[day]).to_netcdf(local := Path(folder, "day.nc"))
                store.put_file(local, target)
    print(f"s3://{BUCKET}/simulated holds the first {days} simulated days")


if __name__ == "__main__":
    main()
