"""`python -m mdmjax`."""

import json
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

from ..files.samples import SM

# Two equal activities side by side, each with density 2 (1 - t / 6) / 6 on [0, 6], between two milestones.
TWINS = """id;name;predecessors;optimistic;most_likely;pessimistic
1;Start;;0;0;0
2;Béton;1;0;0;6
3;Steel;1;0;0;6
4;End;2FS+1,5, 3FS+1,5;0;0;0
"""
VISITS = "Day,Ana,Ben\n1,10,5\n2,20,15\n3,10,\n4,20,\n"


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


def test_a_projects_figures_match_their_closed_forms(run):
    status, out, err = run("project", "twins.csv", TWINS, "--json")
    facts = json.loads(out)
    assert (status, err, facts["uncertain_activities"], facts["nominal_makespan"]) == (0, "", 2, 1.5)
    # The top share u of either duration has mean 6 - 4 sqrt(u), and the twins take turns to be late.
    assert facts["worst_case_makespan"] == pytest.approx(7.5 - 4 * np.sqrt(0.5), rel=1e-7)
    assert facts["worst_case_lower"] - 1e-9 <= 7.5 - 4 * np.sqrt(0.5) <= facts["worst_case_upper"] + 1e-9
    assert facts["safe_p80"] == pytest.approx(7.5 - 4 * np.sqrt(0.1), rel=1e-7)
    assert abs(facts["independent_makespan"] - 4.3) < 4 * facts["independent_standard_error"] < 0.05
    assert facts["independent_p80"] == pytest.approx(7.5 - 6 * np.sqrt(1 - np.sqrt(0.8)), abs=0.06)
    assert [(a["name"], a["criticality"]) for a in facts["most_critical"]] == [("Béton", 0.5), ("Steel", 0.5)]
    assert len(facts["activities"]) == 4


def test_the_text_report_gives_the_same_figures(run):
    status, out, _ = run("project", "twins.csv", TWINS, "--top", "1")
    assert status == 0 and "Steel" not in out and "no uncertainty" not in out
    for line in (r"Nominal +1\.50", r"in the worst case +4\.67", r"Safe P80 +6\.24", r"Béton +0 +50\.0%"):
        assert re.search(line, out)


@pytest.mark.slow
def test_a_file_without_uncertainty_says_so_and_a_spread_gives_it_some(run):
    status, out, _ = run("project", "a.sm", SM)
    assert status == 0 and "no uncertainty" in out and "--spread" in out and out.count("14.00") == 5
    facts = json.loads(run("project", "a.sm", SM, "--spread", "0.9", "1.3", "--json")[1])
    # The chain of 8 and 6 is always the longest.
    assert facts["worst_case_makespan"] == pytest.approx(14 * 3.2 / 3, rel=1e-7)


def test_appointments_from_columns_of_unequal_length(run):
    status, out, err = run("appointments", "visits.csv", VISITS, "--horizon", "30", "--json")
    facts = json.loads(out)
    assert status == 0 and err.startswith("warning: Column 'Day'") and facts["patients"] == ["Ana", "Ben"]
    # On the long day Ben waits 20 - s and overtime is 5, so Ana gets 20 or more; the short day costs nothing.
    assert facts["cost"] == pytest.approx(2.5, rel=1e-6) and facts["lower"] == pytest.approx(2.5, rel=1e-6)
    np.testing.assert_allclose(facts["slots"], [20, 10], atol=1e-4)
    assert facts["schedules"]["in proportion to the means"]["worst_case"]["cost"] == pytest.approx(3.5)


def test_the_appointments_report_shows_the_schedule_and_obeys_the_weights(run):
    status, out, _ = run("appointments", "visits.csv", VISITS, "--horizon", "30", "--overtime", "3")
    assert status == 0 and "cost: 7.5000" in out and "independent" in out
    assert re.search(r"Ben +2 +10\.00 +20\.00 +10\.00", out)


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
