"""`mdmjax project`: its figures, dates, deadlines and budgets, and its page and table."""

import json
import re

import numpy as np
import pytest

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
    for line in (r"Nominal +1\.50", r"in the worst case +4\.67", r"Safe P80 +6\.24", r"Béton +0 +50\.0%"):
        assert re.search(line, out)


@pytest.mark.slow
def test_a_file_without_uncertainty_says_so_and_a_spread_gives_it_some(run):
    status, out, _ = run("project", "a.sm", SM)
    assert status == 0 and "no uncertainty" in out and "--spread" in out and out.count("14.00") == 5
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
    assert "Promise Wed 11 Mar 2026:" in out and "Resources are ignored" in out and "1 holiday" in out
    assert "Promise 6.3 days:" in run("project", "a.csv", TWINS)[1]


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
    assert NAME in page.texts and page.tags.count("svg") == 2 and page.tags.count("polyline") == 2
    assert "script" not in page.tags and not page.attributes & {"src", "href"}
    row = rows_of("b.csv")[2]
    assert (row["name"], row["criticality"], row["start"]) == (f"'{NAME}", "0.5", "2026-03-02")


@pytest.mark.parametrize("name", ["=A1", "+A1", "-A1", "@SUM(A1)", "a;=A1", '";=A1'])
def test_no_cell_of_a_table_starts_a_formula_at_either_separator(name):
    text = as_csv([[name, -1.5]])
    assert text.endswith(",-1.5\r\n") and not re.search(r'(^|;)[ "]*[-=+@]', text)
