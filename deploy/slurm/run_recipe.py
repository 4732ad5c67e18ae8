"""Run a recipe on Dask workers that Slurm starts, and release them afterwards."""

import argparse
import sys
from collections.abc import Sequence

from dask_jobqueue import SLURMCluster

from xdineof import cli
from xdineof.commands.run.recipe import load
from xdineof.errors import InputError

# Dask supplies the parallelism, so BLAS gets one thread. The thresholds let NumPy reuse its
# temporaries; Dask's own would have each of them mapped anew.
PROLOGUE = [
    "export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 MALLOC_ARENA_MAX=2",
    "export MALLOC_MMAP_THRESHOLD_=33554432 MALLOC_TRIM_THRESHOLD_=67108864",
]
# Compute nodes are shared, so status pages stay on loopback.
STATUS_PAGES = "127.0.0.1:0"


def parser() -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=__doc__)
    add = options.add_argument
    add("recipe")
    add("--jobs", type=int, default=2, help="Slurm jobs to submit (default: %(default)s)")
    add("--cores", type=int, default=8, help="workers in each job (default: %(default)s)")
    add("--memory", default="32GB", help="for each job (default: %(default)s)")
    add("--walltime", default="04:00:00", help="for each job (default: %(default)s)")
    add("--partition")
    add("--account")
    add("--interface", help="the network that the nodes share, such as ib0")
    add("--wait", type=float, default=3600, help="seconds in the queue (default: %(default)s)")
    add("--dry-run", action="store_true", help="print the job script and submit nothing")
    return options


def main(arguments: Sequence[str] | None = None) -> int:
    options = parser().parse_args(arguments)
    try:
        load(options.recipe)  # A misspelt key should not cost a wait in the queue.
    except InputError as error:
        print(f"xdineof: {error}", file=sys.stderr)
        return 2
    with SLURMCluster(
        job_name="xdineof-worker",
        cores=options.cores,
        processes=options.cores,
        memory=options.memory,
        walltime=options.walltime,
        queue=options.partition,
        account=options.account,
        interface=options.interface,
        job_script_prologue=PROLOGUE,
        worker_extra_args=["--no-dashboard", "--dashboard-address", STATUS_PAGES],
        scheduler_options={"dashboard": False, "dashboard_address": STATUS_PAGES},
    ) as cluster:
        if options.dry_run:
            print(cluster.job_script())
            return 0
        cluster.scale(jobs=options.jobs)
        try:
            # The other jobs join as they leave the queue.
            cluster.wait_for_workers(options.cores, timeout=options.wait)
        except TimeoutError:
            print(f"xdineof: no job started in {options.wait:g} s; raise --wait", file=sys.stderr)
            return 1
        return cli.main(["run", options.recipe, "--scheduler", cluster.scheduler_address])


if __name__ == "__main__":
    sys.exit(main())
