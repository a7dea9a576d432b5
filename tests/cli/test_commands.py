"""The tour, errors, and the command as a process."""

import argparse
import os
import pkgutil
import re
import subprocess
import sys
import tomllib

import numpy as np
import pytest
from scipy import optimize, stats

from mdmjax._cli import command, main
from mdmjax._cli._layout import table
from mdmjax._cli._output import Result, deliver

from ..files.samples import SM
from .samples import TWINS, VISITS, Page


@pytest.mark.slow
def test_the_tour_certifies_three_bounds_and_improves_a_decision(capsys):
    assert main([]) == 0
    out = capsys.readouterr().out
    certificates = np.array(re.findall(r"(\S+) <= exact <= (\S+)", out), float)
    assert certificates.shape == (3, 2)
    np.testing.assert_allclose(certificates[:, 0], certificates[:, 1], rtol=1e-7)

    means, stds = np.array([20, 18, 16, 12]), np.array([2, 4, 7, 3])
    sigma = np.sqrt(np.log1p((stds / means) ** 2))
    mu = np.log(means) - sigma**2 / 2

    def dual(t):
        z = (mu - np.log(t)) / sigma
        return t + (means * stats.norm.cdf(z + sigma) - t * stats.norm.cdf(z)).sum()

    assert certificates[0, 1] == pytest.approx(optimize.minimize_scalar(dual, bounds=(10, 40)).fun, rel=1e-8)
    before, after, floor = (
        float(re.search(rf"{word}.* (\d+\.\d+)", out)[1]) for word in ("Before", "After", "below")
    )
    assert after < before - 0.5 and after == pytest.approx(floor, abs=2e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("project", "absent.csv", None), "absent.csv: No such file"),
        (("project", ".", None), "directory"),
        (("project", "a.csv", VISITS), "no column for"),
        (("project", "a.csv", TWINS.replace("Start;", "Start;4")), "cycle"),
        (("project", "a.csv", TWINS, "--spread", "2", "3"), "low <= 1"),
        (("project", "a.csv", TWINS, "--top", "0"), "top = 0"),
        (("project", "a.csv", TWINS, "--encoding", "ascii"), "line 3 is not ascii"),
        (("project", "a.csv", TWINS, "--deadline", "2026-05-01"), "Add --start"),
        (("project", "a.csv", TWINS, "--deadline", "soon"), "a date such as"),
        (("project", "a.csv", TWINS, "--budget", "nan"), "budget = nan"),
        (("project", "a.csv", TWINS, "--csv", "./a.csv"), "also read or written"),
        (("project", "a.csv", TWINS, "--report", "absent/a.html"), "a folder that exists"),
        (("appointments", "a.csv", VISITS, "--end", "12:00"), "needs a --start"),
        (("appointments", "a.csv", VISITS, "--horizon", "30", "--start", "8"), "such as 08:30"),
        (("appointments", "a.csv", VISITS, "--horizon", "30", "--current", "5,5,5"), "3 appointments"),
        (("appointments", "a.csv", VISITS, "--horizon", "30", "--current", "Ana=5"), "no length for 'Ben'"),
        (("appointments", "a.csv", VISITS, "--horizon", "30", "--current", "40"), "within the session"),
        (("appointments", "a.csv", "Sex,Took\nF,640\nM,910\n", "--horizon", "9"), "--column duration="),
        (
            ("appointments", "a.csv", "Type,Status,Minutes\na,ok,5\n", "--horizon", "9", "--no-show", "ok"),
            "no row is a visit",
        ),
        (("appointments", "a.csv", "Ana\nlong\n12\n-1\n", "--horizon", "9"), "negative"),
        (("appointments", "a.csv", "A,B\n10,5\n20,15\n", "--horizon", "-1"), "horizon"),
        (("appointments", "a.csv", "A,B\n10,5\n20,15\n", "--horizon", "nan"), "horizon"),
        (
            ("appointments", "a.csv", "A,B\n10,5\n20,15\n", "--horizon", "9", "--robustness", "2"),
            "robustness",
        ),
    ],
)
def test_an_error_is_one_line_and_a_failing_status(run, arguments, message):
    status, out, err = run(*arguments)
    assert (status, out) == (1, "") and err.startswith("error: ") and err.count("\n") == 1 and message in err


def test_a_missing_extra_is_explained(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "psplib", None)
    status, _, err = run("project", "a.sm", SM)
    assert status == 1 and "pip install" in err


def test_advice_on_flags_is_printed_but_stays_off_the_page(tmp_path, capsys):
    note = "Two rows are left out. Say what they mean with --seen STATUS."
    arguments = argparse.Namespace(report=tmp_path / "a.html", csv=None, json=False)
    deliver(Result("Title", [], {}, [], [note]), [], arguments)
    assert note in capsys.readouterr().out and "Two rows are left out." in Page(arguments.report).texts


def test_a_table_lines_up_wide_letters_and_leaves_numbers_as_written():
    assert table([("設計", "1.50"), (" a", "007")], "<>") == "  設計   1.50\n   a      007"


def test_the_horizon_is_required(run):
    with pytest.raises(SystemExit, match="2"):
        run("appointments", "a.csv", VISITS)


@pytest.fixture
def process(tmp_path, pytestconfig):
    """A project's report from a new interpreter, with JAX's own cache not set."""
    (tmp_path / "twins.csv").write_text(TWINS, encoding="utf-8")
    inherited = {name: value for name, value in os.environ.items() if "CACHE" not in name}

    def process(**settings):
        done = subprocess.run(
            [sys.executable, "-m", "mdmjax", "project", tmp_path / "twins.csv"],
            capture_output=True,
            text=True,
            cwd=pytestconfig.rootpath,
            env=inherited | {name: str(value) for name, value in settings.items()},
        )
        assert (done.returncode, done.stderr) == (0, "")
        return done.stdout

    return process


@pytest.mark.slow
def test_the_module_runs_on_an_ascii_console_with_no_folder_for_a_cache(process, tmp_path):
    out = process(PYTHONIOENCODING="ascii", XDG_CACHE_HOME=tmp_path / "twins.csv")
    assert re.search(r"B\\xe9ton .* #{10}\n", out)


@pytest.mark.slow
def test_a_repeat_compiles_nothing_and_a_damaged_cache_costs_only_time(process, tmp_path):
    def entries():
        return {path: path.stat().st_size for path in (tmp_path / "mdmjax").iterdir()}

    first, kept = process(XDG_CACHE_HOME=tmp_path), entries()
    assert kept and process(XDG_CACHE_HOME=tmp_path) == first and entries() == kept
    for path in kept:
        path.write_bytes(path.read_bytes()[:100])
    assert process(XDG_CACHE_HOME=tmp_path) == first


def test_the_installed_command_is_this_one(pytestconfig):
    target = tomllib.loads((pytestconfig.rootpath / "pyproject.toml").read_text())["project"]["scripts"][
        "mdmjax"
    ]
    assert pkgutil.resolve_name(target) is command
