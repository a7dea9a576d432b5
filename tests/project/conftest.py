import os
import subprocess
import sys

import pytest

from tests.conftest import ROOT


@pytest.fixture
def newcomer(tmp_path, monkeypatch):
    """What subprocesses inherit: an empty folder, this checkout, JAX's defaults and no public data."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep if "PYTHONPATH" in os.environ else None)
    monkeypatch.setenv("MDMJAX_DATA", str(tmp_path / "absent"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    for name in ("JAX_ENABLE_X64", "JAX_NUMPY_RANK_PROMOTION", "JAX_NUMPY_DTYPE_PROMOTION"):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture
def run_script(newcomer, tmp_path):
    """Run source code in a new interpreter, and fail with its traceback."""

    def run(source, name="script"):
        script = tmp_path / f"run_{name}.py"
        script.write_text(source, encoding="utf-8")
        done = subprocess.run([sys.executable, script], capture_output=True, text=True)
        assert done.returncode == 0, done.stderr

    return run
