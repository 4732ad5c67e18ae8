"""Time the GHER Fortran DINEOF on one simulated archive.

    python benchmarks/peer.py BINARY ARCHIVE.nc [--threads 2]

The binary is built outside this repository. The archive holds `sst`, `truth` and `mask`.
"""

import argparse
import json
import os
import re
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import xarray as xr

INIT = """\
data = ['archive.nc#sst']
mask = ['archive.nc#mask']
time = 'archive.nc#time'
alpha = 0
numit = 3
neini = 1
nev = 40
ncv = 46
tol = 1.0e-8
nitemax = 300
toliter = 1.0e-3
rec = 1
eof = 1
norm = 0
seed = 1
Output = './'
results = ['filled.nc#sst']
EOF.U = ['eof.nc#U']
EOF.V = 'eof.nc#V'
EOF.Sigma = 'eof.nc#Sigma'
"""


def gap_rmse(filled: np.ndarray, archive: Path) -> float:
    """RMSE against the simulated truth, over the cloudy sea cells."""
    with xr.open_dataset(archive) as data:
        truth, seen = data["truth"].values, data["sst"].values
    gaps = np.isnan(seen) & np.isfinite(truth)
    return float(np.sqrt(np.mean((filled[gaps].astype("f8") - truth[gaps]) ** 2)))


def time_peer(binary: Path, archive: Path, threads: int, limit: float | None = None) -> dict:
    """Run the whole process once. Past `limit` seconds it is stopped, and `seconds` is None."""
    record: dict = {"archive": archive.stem, "threads": threads, "seconds": None}
    environment = os.environ | {"OPENBLAS_NUM_THREADS": str(threads)}
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        (folder / "archive.nc").symlink_to(archive.resolve())
        (folder / "dineof.init").write_text(INIT)
        start = time.perf_counter()
        try:
            log = subprocess.run(
                [binary.resolve(), "dineof.init"],
                cwd=folder,
                env=environment,
                timeout=limit,
                check=True,
                capture_output=True,
                text=True,
            ).stdout
        except subprocess.TimeoutExpired:
            return record | {"stopped_after": limit}
        record["seconds"] = time.perf_counter() - start
        record["modes"] = int(re.findall(r"retained for the reconstruction\s+(\d+)", log)[0])
        record["rmse"] = gap_rmse(xr.load_dataset(folder / "filled.nc")["sst"].values, archive)
    return record


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("binary", type=Path)
    parser.add_argument("archive", type=Path)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--limit", type=float, help="stop after this many seconds")
    args = parser.parse_args()
    print(json.dumps(time_peer(args.binary, args.archive, args.threads, args.limit)))
