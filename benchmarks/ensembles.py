"""Time the members of an ensemble beside the fill that they come from.

    python benchmarks/ensembles.py ARCHIVE.nc [--members N...]

Each figure is of a whole `xdineof` process that writes Zarr. Nothing else should run meanwhile.
"""

import argparse
import tempfile

import measure


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("archive")
    parser.add_argument("--members", nargs="+", type=int, default=[4, 20])
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        store = f"{folder}/filled.zarr"
        fill = measure.run("fill", arguments.archive, "--var", "sst", "-o", store)
        print(f"fill: {fill['seconds']:.1f} s, {fill['peak_mb']:.0f} MB")
        for count in arguments.members:
            output = f"{folder}/{count}.zarr"
            drawn = measure.run(
                "ensemble", store, "-o", output, "--members", count, summarised=False
            )
            print(
                f"{count} members: {drawn['seconds'] / count:.1f} s each, "
                f"{drawn['seconds'] / count / fill['seconds']:.2f} of the fill; "
                f"{drawn['peak_mb']:.0f} MB"
            )


if __name__ == "__main__":
    main()
