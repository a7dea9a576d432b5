import nbclient
import nbformat
import pytest

from tests.conftest import ROOT


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_the_notebook_is_stored_clean_and_runs_and_plots(path, newcomer, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)  # the kernel's own back end captures the plots
    notebook = nbformat.read(path, as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells), "commit notebooks without their outputs"
    nbclient.execute(notebook, kernel_name="python3")
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
