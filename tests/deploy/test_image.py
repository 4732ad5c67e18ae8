"""The Dockerfile's steps, run in a bare Debian root in place of Python's slim image.

The root has the libraries that the slim image has, and a copy of the Python that runs this test.
"""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path
from string import Template

import pytest
import xarray as xr

import xdineof
from xdineof.simulation import cloudy_sea

SLIM_PACKAGES = "ca-certificates,netbase,tzdata,libbz2-1.0,libffi8,liblzma5,libsqlite3-0,libssl3"
FROM_THE_HOST = ("/etc/resolv.conf", "/etc/hosts", "/etc/ssl/certs/ca-certificates.crt")
"""With these, the root reaches the packages as the host does."""
NETWORK_SETTINGS = re.compile(r"(?i)\w+_proxy|PIP_(INDEX_URL|CERT)")


@dataclass
class Stage:
    root: Path
    variables: dict
    user: str = "0:0"
    folder: str = "/"
    command: list = field(default_factory=list)

    def run(self, *words):
        inside = ["/usr/bin/env", "-C", self.folder, *words]
        command = [shutil.which("chroot"), f"--userspec={self.user}", self.root, *inside]
        # As Docker does, with a /proc that goes when the command ends.
        private = [shutil.which("unshare"), "--mount", f"--mount-proc={self.root}/proc"]
        done = subprocess.run([*private, *command], env=self.variables, capture_output=True)
        assert done.returncode == 0, (done.stdout + done.stderr).decode()[-3000:]
        return done.stdout.decode()


def slim_root(root):
    release = re.search(r"VERSION_CODENAME=(\w+)", Path("/etc/os-release").read_text())[1]
    command = ["mmdebstrap", "--quiet", "--variant=minbase", f"--include={SLIM_PACKAGES}"]
    subprocess.run([*command, release, root], check=True)
    for path in FROM_THE_HOST:
        shutil.copyfile(path, root / path[1:])
    skipped = shutil.ignore_patterns("site-packages", "test", "__pycache__")
    shutil.copytree(sys.base_prefix, root / "usr/local", True, skipped, dirs_exist_ok=True)
    subprocess.run(["chroot", root, "ldconfig"], check=True)
    return root


def copy_context(repository, target):
    """What .dockerignore lets through."""
    target.mkdir()
    for pattern in re.findall(r"(?m)^!(.*)", (repository / ".dockerignore").read_text()):
        for path in repository.glob(pattern):
            (shutil.copytree if path.is_dir() else shutil.copy)(path, target / path.name)


def build(dockerfile, base):
    network = {k: v for k, v in os.environ.items() if NETWORK_SETTINGS.fullmatch(k)}
    stages, stage = {}, Stage(base, {})
    for line in filter(None, re.sub(r"(?m)^#.*|\\\n", "", dockerfile.read_text()).split("\n")):
        step, value = line.split(None, 1)
        words = shlex.split(Template(value).safe_substitute(stage.variables))
        if step == "FROM":
            root = base.with_name(f"stage-{len(stages)}")
            subprocess.run(["cp", "-a", base, root], check=True)
            variables = network | {"PATH": "/usr/local/bin:/usr/sbin:/usr/bin"}
            stage = stages[words[-1]] = Stage(root, variables)
        elif step in ("ARG", "ENV"):
            stage.variables |= dict(word.split("=", 1) for word in words)
        elif step == "RUN":
            stage.run("/bin/sh", "-c", value)
        elif step == "COPY" and words[0] == ".":
            copy_context(dockerfile.parents[1], stage.root / words[1][1:])
        elif step == "COPY":
            earlier = stages[words[0].removeprefix("--from=")].root
            shutil.move(earlier / words[1][1:], stage.root / words[2][1:])
        elif step == "CMD":
            stage.command = json.loads(value)
        else:
            setattr(stage, {"USER": "user", "WORKDIR": "folder"}[step], value)
    return stage


@pytest.mark.slow
def test_the_image_fills_geotiffs(deploy, tmp_path):
    if os.geteuid() or not shutil.which("mmdebstrap") or sys.base_prefix == "/usr":
        pytest.skip("needs root, Debian's mmdebstrap, and a Python that is not the system's")
    base = slim_root(tmp_path / "slim")
    assert not list(base.glob("usr/lib/*/libexpat*"))
    image = build(deploy / "Dockerfile", base)
    assert "fill" in image.run(*image.command)

    home, sea = image.root / image.folder[1:], cloudy_sea((10, 16, 20))
    given = xdineof.fill(sea.sst, output=home / "in.tif", method="dineof", modes=2)
    for output in ("out.tif", "out.nc"):
        image.run("xdineof", "fill", "in.tif", "-o", output, "--method", "dineof", "--modes", "2")
    assert len(list((home / "out.tif").glob("*.tif"))) == len(list((home / "in.tif").glob("*.tif")))
    assert xr.load_dataset(home / "out.nc").sst.count() == given.sst.count() > sea.sst.count()
    assert (home / "out.nc").stat().st_uid == 1000
    image.run("python", "-c", "import adlfs, gcsfs, s3fs")
