import json

import pytest

from mdmjax._cli import main


@pytest.fixture
def run(tmp_path, capsys, monkeypatch):
    """Run a command on a file with this text, in an empty folder, and give its status and both streams."""
    monkeypatch.chdir(tmp_path)

    def run(command, name, text, *flags):
        if text is not None:
            (tmp_path / name).write_text(text, encoding="utf-8")
        status = main([command, name, *flags])
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def facts(run):
    def facts(command, text, *flags):
        status, out, err = run(command, "a.csv", text, "--json", *flags)
        assert status == 0, err
        return json.loads(out)

    return facts
