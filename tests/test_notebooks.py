"""The notebooks run, and as committed they can be read without running."""

import re
import tempfile
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient
from traitlets.config import Config

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
CELL_SECONDS = 120  # well within a test's limit, which would end the whole run and name no cell
every_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def stderr(notebook):
    return "".join(output.text for output in outputs(notebook) if output.get("name") == "stderr")


@pytest.mark.sample("sweep")
@pytest.mark.slow
@every_notebook
def test_runs_without_warnings_and_draws_its_pictures(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    notebook = nbformat.read(path, 4)
    committed = pictures(notebook)
    with tempfile.TemporaryDirectory() as sockets:  # a socket's path must be short
        config = Config({"KernelManager": {"transport": "ipc", "ip": f"{sockets}/kernel"}})
        NotebookClient(
            notebook, config=config, timeout=CELL_SECONDS, resources={"metadata": {"path": tmp_path}}
        ).execute()
    assert "Warning" not in stderr(notebook)
    assert pictures(notebook) == committed


@every_notebook
def test_is_committed_with_clean_outputs(path):
    notebook = nbformat.read(path, 4)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert pictures(notebook) and not stderr(notebook)
    text = "".join(
        output.get("text", "") + output.get("data", {}).get("text/plain", "") for output in outputs(notebook)
    )
    assert not re.search(r"(?<![\w.])/\w+/\w+", text)
    assert path.stat().st_size < 300_000
