"""The notebooks run from top to bottom, and are kept without outputs."""

import re
from pathlib import Path

import nbformat
import pytest
from notebook_outputs import executed

NOTEBOOKS = sorted((Path(__file__).resolve().parents[1] / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


@each_notebook
def test_a_notebook_is_kept_clean_and_runs_no_shell_command(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    assert "**simulated**" in notebook.cells[0].source
    for cell in code_cells(notebook):
        assert not cell.outputs and cell.execution_count is None
        assert not re.search(r"^\s*[!%]|subprocess|os\.system", cell.source, re.MULTILINE)


def test_one_notebook_takes_a_store_through_its_whole_life():
    cells = code_cells(nbformat.read(NOTEBOOKS[3], as_version=4))
    called = set(re.findall(r"xdineof\.(\w+)\(", "\n".join(cell.source for cell in cells)))
    assert called >= {"fill", "update", "refit", "average", "validate", "report"}


@pytest.mark.slow
@each_notebook
def test_a_notebook_runs_and_draws(path):
    notebook = executed(path)
    outputs = [output for cell in code_cells(notebook) for output in cell.outputs]
    assert any("image/png" in output.get("data", {}) for output in outputs)
