"""Every notebook runs on synthetic data, says so, and keeps to the public interface."""

import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[2] / "notebooks").glob("*.ipynb"))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_it_runs_and_draws_without_stray_warnings(path, tmp_path, monkeypatch):
    monkeypatch.delenv("GRIDPP_DATA", raising=False)
    book = nbformat.read(path, 4)
    code = [cell for cell in book.cells if cell.cell_type == "code"]
    assert "synthetic" in book.cells[0].source
    assert not any(cell.outputs or re.search(r"\._|from gridpp\.", cell.source) for cell in code)
    for cell in code:  # two folds show as much as one for each station
        cell.source = cell.source.replace("crossval(train, test, name,", "crossval(train, test, name, folds=2,")
    NotebookClient(book, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in code for output in cell.outputs]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    warned = [output.text for output in outputs if output.get("name") == "stderr"]
    of_storms = "beyond the model's training range|the fitted GEV all but rules it out|far from the training"
    assert [text for text in warned if not re.search(of_storms, text)] == []
