"""The notebooks run from top to bottom, and are kept without outputs."""

import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError

NOTEBOOKS = sorted((Path(__file__).resolve().parents[1] / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
needs_bash = pytest.mark.skipif(sys.platform == "win32", reason="the shell cells need bash")


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


@pytest.fixture
def execute(tmp_path, monkeypatch):
    for name in ("TMPDIR", "IPYTHONDIR", "JUPYTER_RUNTIME_DIR"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    resources = {"metadata": {"path": tmp_path}}
    return lambda notebook: NotebookClient(notebook, timeout=300, resources=resources).execute()


@each_notebook
def test_a_notebook_is_kept_clean_and_hides_no_failure(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    assert "**simulated**" in notebook.cells[0].source
    for cell in code_cells(notebook):
        assert not cell.outputs and cell.execution_count is None
        # `!command` ignores its exit status, and plain bash all but the last.
        for line in map(str.strip, cell.source.splitlines()):
            if line.startswith(("!", "%%bash", "%%sh")):
                assert line == "%%bash -e"


@needs_bash
@each_notebook
def test_a_notebook_runs_and_draws(path, execute):
    notebook = execute(nbformat.read(path, as_version=4))
    outputs = [output for cell in code_cells(notebook) for output in cell.outputs]
    assert any("image/png" in output.get("data", {}) for output in outputs)


@needs_bash
def test_a_failed_shell_step_fails_its_notebook(execute):
    cell = nbformat.v4.new_code_cell("%%bash -e\nfalse\ntrue")
    with pytest.raises(CellExecutionError, match="non-zero exit status 1"):
        execute(nbformat.v4.new_notebook(cells=[cell]))
