"""The Slurm scripts: under a real Slurm, and with stand-ins for sbatch and scancel."""

import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
import xarray as xr

from xdineof.simulation import cloudy_sea

pytest.importorskip("dask_jobqueue")

SBATCH = """\
import subprocess, sys
script = open(sys.argv[-1]).read()
quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
job = subprocess.Popen(["bash", "-c", script], start_new_session=True, **quiet)
print(job.pid, file=open(sys.argv[0] + ".jobs", "a"))
print("Submitted batch job", job.pid)
"""
SCANCEL = """\
import os, signal, sys
os.killpg(int(sys.argv[-1]), signal.SIGKILL)
print(sys.argv[-1], file=open(sys.argv[0] + ".jobs", "a"))
"""
LOOPBACK = next(
    name
    for name, addresses in psutil.net_if_addrs().items()
    if any(each.address == "127.0.0.1" for each in addresses)
)


@pytest.fixture
def submit(deploy, tmp_path):
    for name, code in ("sbatch", SBATCH), ("scancel", SCANCEL):
        (tmp_path / name).write_text(f"#!{sys.executable}\n{code}")
        (tmp_path / name).chmod(0o755)
        (tmp_path / f"{name}.jobs").touch()
    path = os.pathsep.join([str(tmp_path), str(Path(sys.executable).parent), os.environ["PATH"]])

    def run(*arguments):
        command = ["bash", "submit.sbatch", *arguments, "--interface", LOOPBACK]
        env = os.environ | {"PATH": path}
        return subprocess.run(
            command, cwd=deploy / "slurm", env=env, capture_output=True, text=True
        )

    yield run
    for job in jobs(tmp_path, "sbatch") - jobs(tmp_path, "scancel"):
        with suppress(ProcessLookupError):
            os.killpg(job, signal.SIGKILL)


def jobs(folder, command):
    return set(map(int, (folder / f"{command}.jobs").read_text().split()))


def test_the_generated_job_script(submit, parse_command, tmp_path):
    size = "--cores 16 --memory 64GiB --partition long --account sea --walltime 12:00:00"
    done = submit("../recipes/historical.toml", "--dry-run", *size.split())
    assert done.returncode == 0, done.stderr
    lines = done.stdout.strip().splitlines()
    directives = {line.removeprefix("#SBATCH ") for line in lines}
    assert {"--cpus-per-task=16", "--mem=64G", "-p long", "-A sea", "-t 12:00:00"} <= directives
    _, _, module, *arguments = shlex.split(lines[-1])
    assert module == "distributed.cli.dask_worker"
    worker = parse_command(["dask", "worker", *arguments])
    assert (worker["n_workers"], worker["nthreads"], worker["memory_limit"]) == ("16", 1, "4.00GiB")
    assert not jobs(tmp_path, "sbatch")


@pytest.mark.slow
def test_a_recipe_runs_and_its_jobs_are_cancelled(submit, tmp_path):
    cloudy_sea((10, 16, 20))[["sst"]].to_netcdf(tmp_path / "in.nc")
    recipe = tmp_path / "my recipe.toml"
    recipe.write_text('inputs = "in.nc"\noutput = "out.zarr"\nmethod = "dineof"\nmax_modes = 2\n')
    done = submit(recipe, "--jobs", "1", "--cores", "1", "--memory", "2GB", "--wait", "120")
    assert done.returncode == 0, done.stderr
    assert xr.open_zarr(tmp_path / "out.zarr")["sst"].count() > 0.8 * 10 * 16 * 20
    assert len(jobs(tmp_path, "sbatch")) == 1
    assert jobs(tmp_path, "scancel") == jobs(tmp_path, "sbatch")


def test_a_bad_recipe_submits_nothing(submit, tmp_path):
    (recipe := tmp_path / "bad.toml").write_text('inputs = "a"\noutput = "b"\nmetod = "oi"\n')
    done = submit(recipe)
    assert done.returncode == 2
    assert "did you mean 'method'" in done.stderr
    assert not jobs(tmp_path, "sbatch")


@pytest.mark.slow
def test_a_recipe_runs_under_a_real_slurm(deploy, tmp_path):
    programs = "slurmctld", "slurmd", "sbatch", "munged", "ip"
    if not all(map(shutil.which, programs)) or os.geteuid():
        pytest.skip("needs root, and Debian's slurmctld, slurmd, slurm-client, munge and iproute2")
    sea = cloudy_sea((10, 16, 20))[["sst"]]
    sea.to_netcdf(tmp_path / "in.nc")
    recipe = tmp_path / "my recipe.toml"
    recipe.write_text('inputs = "in.nc"\noutput = "out.zarr"\nmethod = "dineof"\nmax_modes = 2\n')
    scripts = shutil.copytree(deploy / "slurm", tmp_path / "slurm")
    command = ["bash", Path(__file__).with_name("under_slurm.sh"), tmp_path]
    command += ["sbatch", "--wait", "submit.sbatch", recipe, "--interface", "lo"]
    command += ["--jobs", "2", "--cores", "1", "--memory", "2GB", "--wait", "120"]
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    done = subprocess.run(
        command, cwd=scripts, env=os.environ | {"PATH": path}, capture_output=True, timeout=400
    )
    logs = "".join(log.read_text() for log in sorted(scripts.glob("slurm-*.out")))
    assert done.returncode == 0, done.stderr.decode() + logs
    assert xr.open_zarr(tmp_path / "out.zarr", group="observations").sst.equals(sea.sst)
    ended = re.findall(r" Name=(\S+) JobState=(\w+)", (tmp_path / "jobs.log").read_text())
    assert sorted(name for name, _ in ended) == ["xdineof", "xdineof-worker", "xdineof-worker"]
    assert ("xdineof", "COMPLETED") in ended and {s for _, s in ended} <= {"COMPLETED", "CANCELLED"}
