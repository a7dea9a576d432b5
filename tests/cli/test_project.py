"""`mdmjax project`: its figures, dates, deadlines and budgets, and its page and table."""

import json
import re

import numpy as np
import pytest
from scipy import stats

from mdmjax._cli._output import as_csv

from ..files.samples import SM
from .samples import NAME, TWINS, Page, rows_of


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
    safe, driver = r"\(safe\) +5\.5 days +6\.3 days +6\.7 days", r"Béton +0 to 6 days +\+2\.4 days +50%"
    for line in (r"own 1\.5 days", r"Unrelated +4\.3 days +5\.6 days +6\.2 days", safe, driver):
        assert re.search(line, out)


@pytest.mark.slow
def test_a_file_without_uncertainty_says_so_and_a_spread_gives_it_some(run):
    status, out, _ = run("project", "a.sm", SM)
    assert status == 0 and "no uncertainty" in out and "--spread" in out and "finish is 14 days" in out
    facts = json.loads(run("project", "a.sm", SM, "--spread", "0.9", "1.3", "--json")[1])
    # The chain of 8 and 6 is always the longest.
    assert facts["worst_case_makespan"] == pytest.approx(14 * 3.2 / 3, rel=1e-7)


def test_one_sentence_gives_the_date_to_promise(run, facts):
    flags = ("--start", "2026-03-02", "--holidays", "2026-03-04")
    dates = facts("project", TWINS, *flags)["dates"]
    # The safe P80 is 6.24 working days, so it ends on the seventh.
    assert (dates["start"], dates["nominal_makespan"], dates["safe_p80"]) == (
        "2026-03-02",
        "2026-03-03",
        "2026-03-11",
    )
    out = run("project", "a.csv", TWINS, *flags)[1]
    assert (
        "promise Wed 11 Mar 2026." in " ".join(out.split())
        and "Resources are ignored" in out
        and "1 holiday" in out
    )
    # Delays that rise together end at the median of either, 1.5 + 6 - 6 sqrt(1 / 2) = 3.26.
    assert (
        "Promise 3.3 days: that is met 50%"
        in run("project", "a.csv", TWINS, "--correlation", "1", "--confidence", "0.5")[1]
    )


@pytest.mark.parametrize(
    ("deadline", "time"), [("6.5", 6.5), ("2026-03-09", 6), ("4", 4), ("2026-04-01", 23)]
)
def test_the_chance_of_missing_a_deadline_matches_its_closed_forms(facts, deadline, time):
    found = facts("project", TWINS, "--start", "2026-03-02", "--deadline", deadline)["deadline"]
    slack = max(7.5 - time, 0)
    assert found["time"] == time
    assert found["miss_independent"] == pytest.approx(1 - (1 - (slack / 6) ** 2) ** 2, abs=0.01)
    # The worst share a of makespans has the mean 7.5 - 4 sqrt(a / 2). A bound may only err upward.
    assert 0 <= found["miss_bound"] - min(slack**2 / 8, 1) <= 1e-3


@pytest.mark.parametrize("correlation", [0, 0.6, 1])
def test_percentiles_are_those_of_the_gaussian_copula(facts, correlation):
    found = facts("project", TWINS, "--correlation", str(correlation), "--confidence", "90")
    assert found["headline"] == found["correlated"]["p90"] and found["safe_headline"] == found["safe"]["p90"]
    for key, level in {"p50": 0.5, "p80": 0.8, "p90": 0.9}.items():
        for name, rho in (("independent", 0), ("correlated", min(correlation, 1 - 1e-6))):
            score = stats.norm.ppf(1 - ((7.5 - found[name][key]) / 6) ** 2)
            assert stats.multivariate_normal.cdf([score] * 2, cov=[[1, rho], [rho, 1]]) == pytest.approx(
                level, abs=0.01
            )
        assert found["safe"][key] == pytest.approx(7.5 - 4 * np.sqrt((1 - level) / 2), rel=1e-7)


@pytest.mark.slow
def test_a_risk_counts_only_when_it_happens_and_the_widest_spreads_drive_a_chain(run, facts):
    chain = (
        "id,predecessors,min,likely,max,probability\nEarly,,20,20,20,\nBuild,Early,4,4,10,\n"
        "Flood,Build,30,30,30,10%\nStrike,Flood,6,6,12,0.4\nNever,Strike,50,60,70,0\n"
    )
    found = facts("project", chain, "--correlation", "1", "--budget", "3")
    assert (found["nominal_makespan"], found["uncertain_activities"]) == (24, 3)
    assert found["worst_case_makespan"] == pytest.approx(26 + 3 + 0.4 * 8, rel=1e-7)
    assert found["independent_makespan"] == pytest.approx(32.2, abs=4 * found["independent_standard_error"])
    # The top share u of a falling triangle on [0, 6] starts at 6 - 6 sqrt(u), with the mean 6 - 4 sqrt(u).
    assert found["correlated"]["p50"] == pytest.approx(30 - 6 * np.sqrt(0.5), abs=0.05)
    assert found["correlated"]["p80"] == pytest.approx(42 - 6 * np.sqrt(0.2) - 6 * np.sqrt(0.5), abs=0.15)
    effects = {"Flood": 15, "Strike": 12 - 4 * np.sqrt(0.5), "Build": 6 - 4 * np.sqrt(0.2)}
    assert [driver["name"] for driver in found["drivers"]] == list(effects)
    assert [driver["effect"] for driver in found["drivers"]] == pytest.approx(
        list(effects.values()), abs=1e-5
    )
    assert found["safe_p80"] == pytest.approx(24 + sum(effects.values()), rel=1e-7)
    assert {cut["name"] for cut in found["budget"]["shorten"]} <= {"Early", "Build"}
    assert found["budget"]["headline"] == pytest.approx(found["headline"] - 3, abs=0.01)
    assert "10% chance of 30 days" in run("project", "a.csv", chain)[1]


@pytest.mark.slow
def test_a_driver_that_the_chain_runs_through_backwards_adds_what_it_may_fall_short(facts):
    """Task 2 ends with 1, and 3 starts with 2. So a short 2 is the danger."""
    plan = "id,predecessors,min,likely,max\n1,,20,20,20\n2,1FF,2,8,8\n3,2SS,30,30,30\n"
    found = facts("project", plan)
    assert [(d["criticality"], d["effect"]) for d in found["drivers"]] == [
        (-1, pytest.approx(6 - 4 * 0.2**0.5))
    ]


@pytest.mark.parametrize(
    ("flag", "value"), [("correlation", "1.5"), ("correlation", "nan"), ("confidence", "1")]
)
def test_a_correlation_or_confidence_out_of_range_is_named(run, flag, value):
    status, _, err = run("project", "a.csv", TWINS, f"--{flag}", value)
    assert status == 1 and f"{flag} = {value}" in err


@pytest.mark.slow
def test_a_budget_goes_where_time_is_cheapest(facts, run):
    chain = (
        "id,predecessors,min,likely,max,crash cost per day,crash "
        "limit\nA,,4,5,9,300,2\nB,A,4,5,9,100,2\nC,,1,2,3,1,1\n"
    )
    found = facts("project", chain, "--budget", "500")["budget"]
    assert [cut["name"] for cut in found["shorten"]] == ["B", "A"]
    np.testing.assert_allclose([cut["by"] for cut in found["shorten"]], [2, 1], atol=0.01)
    assert found["worst_case_makespan"] == pytest.approx(12 - 3, abs=0.01)
    assert "Spending 500 of 500" in run("project", "a.csv", chain, "--budget", "500")[1]


def test_a_projects_page_stands_alone_and_its_names_stay_text(run):
    text = TWINS.replace("Steel", f'"{NAME}"')
    assert (
        run("project", "a.csv", text, "--start", "2026-03-02", "--report", "a.html", "--csv", "b.csv")[0] == 0
    )
    page = Page("a.html")
    assert NAME in page.texts and page.tags.count("svg") == page.tags.count("polyline") == 3
    assert not re.search(r"--\w|makespan|standard error", " ".join(page.texts), re.IGNORECASE)
    assert "script" not in page.tags and not page.attributes & {"src", "href"}
    row = rows_of("b.csv")[2]
    assert (row["name"], row["criticality"], row["start"]) == (f"'{NAME}", "0.5", "2026-03-02")


@pytest.mark.parametrize("name", ["=A1", "+A1", "-A1", "@SUM(A1)", "a;=A1", '";=A1'])
def test_no_cell_of_a_table_starts_a_formula_at_either_separator(name):
    text = as_csv([[name, -1.5]])
    assert text.endswith(",-1.5\r\n") and not re.search(r'(^|;)[ "]*[-=+@]', text)
