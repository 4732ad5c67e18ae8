"""Running the notebooks, for the site and for the tests."""

import hashlib
import os
import tempfile
from functools import cache
from pathlib import Path

import nbformat
from nbclient import NotebookClient

ROOT = Path(__file__).resolve().parents[1]
CACHE = ROOT / ".notebook_cache"


@cache
def _code_digest() -> bytes:
    sources = sorted(path for name in ("pipeline", "tasks") for path in (ROOT / name).rglob("*.py"))
    return hashlib.blake2b(b"".join(path.read_bytes() for path in sources)).digest()


def executed(source: Path) -> nbformat.NotebookNode:
    """Return a notebook with its outputs. It runs again only once it or the code has changed."""
    digest = hashlib.blake2b(source.read_bytes() + _code_digest(), digest_size=8).hexdigest()
    if not (kept := CACHE / f"{source.stem}.{digest}.ipynb").exists():
        notebook = nbformat.read(source, as_version=4)
        with tempfile.TemporaryDirectory() as folder:
            own = dict.fromkeys(("TMPDIR", "IPYTHONDIR"), folder) | {"OPENBLAS_NUM_THREADS": "1"}
            inherited = {key: value for key, value in os.environ.items() if key != "MPLBACKEND"}
            client = NotebookClient(notebook, timeout=300, resources={"metadata": {"path": folder}})
            client.execute(env=inherited | own)
        CACHE.mkdir(exist_ok=True)
        for stale in CACHE.glob(f"{source.stem}.*"):
            stale.unlink()
        # The outputs name the folder in which they ran.
        kept.write_text(nbformat.writes(notebook).replace(f"{folder}/", ""), "utf-8")
    return nbformat.read(kept, as_version=4)
